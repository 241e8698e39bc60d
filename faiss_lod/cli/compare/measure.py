"""Recall, work and speed of built indexes."""

import statistics
import time
from dataclasses import dataclass

import faiss
import numpy as np

from ..truth import Truth
from .contenders import Contender

_ROUNDS = 5
_BRIEF_ROUNDS = 1
# A shorter timing is mostly noise, so a fast batch is repeated.
_SHORTEST_SECONDS = 0.1
_LONGEST_SECONDS = 20  # after which no round starts


@dataclass(frozen=True)
class Point:
    nprobe: int
    recall: float
    #: The share of the true k best among a longer list of results: what re-ranking it would reach.
    candidate_recall: float
    queries_per_second: float
    #: The mean share of the database in a query's probed lists.
    scanned: float


def measure(settings: list[tuple[Contender, int]], truth: Truth, depth: int, *, brief: bool = False) -> list[Point]:
    """One point for each contender, at its nprobe."""
    queries, k = truth.queries, truth.k
    quality = []
    # These searches also warm each index up.
    for contender, nprobe in settings:
        contender.inverted.nprobe = nprobe
        recall, deeper = (truth.recall(contender.index.search(queries, n)[1]) for n in (k, depth))
        quality.append((nprobe, recall, deeper, float(contender.count_scanned(queries).mean()) / len(truth.database)))
    # The indexes take turns, so that a busy spell on the machine slows them alike.
    rounds, started = [], time.perf_counter()
    for _ in range(_BRIEF_ROUNDS if brief else _ROUNDS):
        rounds.append([_speed(contender.index, queries, k) for contender, _ in settings])
        if time.perf_counter() - started > _LONGEST_SECONDS:
            break
    return [
        Point(nprobe, recall, candidate_recall, statistics.median(speeds), scanned)
        for (nprobe, recall, candidate_recall, scanned), speeds in zip(quality, zip(*rounds, strict=True), strict=True)
    ]


def _speed(index: faiss.Index, queries: np.ndarray, k: int) -> float:
    started, searched = time.perf_counter(), 0
    while True:
        index.search(queries, k)
        searched += len(queries)
        elapsed = time.perf_counter() - started
        if elapsed >= _SHORTEST_SECONDS:
            return searched / elapsed
