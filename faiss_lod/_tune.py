"""Finds the fastest search settings that reach a recall."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np

from . import _checks as checks
from ._errors import BadArgument, BadType
from ._validation import shared_counts
from ._wrappers.base import core_of, layers
from ._wrappers.labelled import Labelled
from ._wrappers.refine import IndexRefine

DEEPEST_K_FACTOR = 256
TIMED_RUNS = 3
PLATEAU = 0.002  # recall that is not worth scanning the rest of the index for


@dataclass(frozen=True)
class Tuning:
    """What `tune` set, and the recall that it measured there.

    `limit` is None if the target was reached. Otherwise it is "routing" if the lists that may be probed
    do not hold enough of the answers, or "codes" if they do and the scores are too coarse to rank them.
    """

    nprobe: int
    k_factor: float | None
    recall: float
    limit: str | None

    @property
    def reached(self) -> bool:
        return self.limit is None


def _exact_ids(read: Callable[[slice], np.ndarray], count: int, queries: np.ndarray, k: int, metric: int) -> np.ndarray:
    best = faiss.ResultHeap(len(queries), k, keep_max=metric == faiss.METRIC_INNER_PRODUCT)
    for rows in checks.spans(count, 4 * queries.shape[1]):
        scores, found = faiss.knn(queries, read(rows), k, metric)
        best.add_result(scores, np.where(found < 0, -1, found + rows.start))
    best.finalize()
    return best.I


def _labelled(index: Any, positions: np.ndarray) -> np.ndarray:
    for layer in reversed(layers(index)):
        if isinstance(layer, Labelled) and (labels := layer._label_array()) is not None:
            positions = np.where(positions < 0, -1, labels.take(positions, mode="clip"))
    return positions


def _answers(index: Any, refiner: IndexRefine | None, queries: np.ndarray, k: int, xb: Any) -> np.ndarray:
    """The true ids, from the vectors if given, or else from the rows that re-ranking keeps."""
    if xb is not None:
        rows = checks.Rows(checks.matrix("xb", xb, index.d), "xb")
        if len(rows) != index.ntotal or core_of(index)._lists.id_range() != (0, len(rows) - 1):  # type: ignore[union-attr]
            raise BadArgument(
                f"xb has {len(rows)} rows, which are not the index's {index.ntotal} vectors in the order of their "
                "ids; pass ground_truth instead"
            )
        return _labelled(index, _exact_ids(rows.__getitem__, len(rows), queries, k, index.metric_type))
    if refiner is None:
        raise BadArgument("the index keeps only codes, which cannot tell the true answers; pass xb or ground_truth")
    for layer in layers(index)[: layers(index).index(refiner)]:
        queries = layer._forward(queries) if hasattr(layer, "_forward") else queries
    decode = refiner._store.decode
    found = _exact_ids(
        lambda rows: decode(np.arange(rows.start, rows.stop)), index.ntotal, queries, k, index.metric_type
    )
    return _labelled(index, found)


class _Trials:
    """Searches through parameters, so that the index keeps its own settings until the end."""

    def __init__(self, index: Any, queries: np.ndarray, truth: np.ndarray) -> None:
        self.index, self.queries, self.truth = index, queries, truth
        self._recalls: dict[tuple[int, float | None], float] = {}

    def search(self, nprobe: int, k_factor: float | None) -> np.ndarray:
        params = faiss.SearchParametersIVF(nprobe=nprobe, max_codes=self.index.max_codes)
        if k_factor is not None:
            params = faiss.IndexRefineSearchParameters(k_factor=k_factor, base_index_params=params)
        return self.index.search(self.queries, self.truth.shape[1], params=params)[1]

    def recall(self, nprobe: int, k_factor: float | None) -> float:
        if (nprobe, k_factor) not in self._recalls:
            found = shared_counts(self.search(nprobe, k_factor), self.truth).sum()
            self._recalls[nprobe, k_factor] = float(found / max((self.truth != -1).sum(), 1))
        return self._recalls[nprobe, k_factor]

    def seconds(self, nprobe: int, k_factor: float | None) -> float:
        def once() -> float:
            start = time.perf_counter()
            self.search(nprobe, k_factor)
            return time.perf_counter() - start

        return min(once() for _ in range(TIMED_RUNS))

    def fewest_probes(self, k_factor: float | None, target: float, most: int) -> int | None:
        low, high = 0, 1
        while self.recall(high, k_factor) < target:
            if high == most:
                return None
            low, high = high, min(2 * high, most)
        while high - low > max(high // 50, 1):
            middle = (low + high) // 2
            low, high = (low, middle) if self.recall(middle, k_factor) >= target else (middle, high)
        return high

    def fastest(self, k_factors: list[float | None], target: float, most: int) -> tuple[int, float | None] | None:
        """From deep re-ranking to shallow, the time falls and then rises as more lists are needed."""
        best, best_seconds = None, math.inf
        for k_factor in k_factors:
            if (nprobe := self.fewest_probes(k_factor, target, most)) is None:
                break
            if (seconds := self.seconds(nprobe, k_factor)) < best_seconds:
                best, best_seconds = (nprobe, k_factor), seconds
            elif seconds > 1.5 * best_seconds:
                break
        return best

    def reach(self, nprobe: int) -> float:
        """The share of the answers that lie in the probed lists."""
        held = 0
        for query, answers in zip(self.queries, self.truth, strict=True):
            only = faiss.IDSelectorBatch(answers[answers != -1])
            params = faiss.SearchParametersIVF(nprobe=nprobe, max_codes=self.index.max_codes, sel=only)
            held += (self.index.search(query[None], len(answers), params=params)[1] != -1).sum()
        return float(held / max((self.truth != -1).sum(), 1))


def tune(
    index: Any,
    queries: np.ndarray,
    target_recall: float = 0.9,
    k: int = 10,
    *,
    xb: np.ndarray | None = None,
    ground_truth: np.ndarray | None = None,
    max_nprobe: int | None = None,
) -> Tuning:
    """Sets `nprobe`, and `k_factor` where the index re-ranks, to the fastest values at which `queries`
    find `target_recall` of their true top k. If none do, it sets the best that it found, and warns.

    Args:
        xb: The vectors in the index, in the order in which they were added, for an exact search.
        ground_truth: Or each query's true ids, best first, (n, k or more). With neither, the rows that a
            re-ranking index keeps serve as the truth.
        max_nprobe: The most lists that a search may probe.
    """
    if (core := core_of(index)) is None:
        raise BadType(f"index is a {type(index).__name__}; pass an IndexIVFLODMSQ, or a wrapper around one")
    target, k = checks.real("target_recall", target_recall, 0, 1), checks.integer("k", k, 1, checks.MAX_K)
    queries = checks.Rows(checks.matrix("queries", queries, index.d), "queries")[:]
    most = core.nlist if max_nprobe is None else min(checks.integer("max_nprobe", max_nprobe, 1), core.nlist)
    if not len(queries) or not index.ntotal:
        raise BadArgument(f"tune got {len(queries)} queries and an index of {index.ntotal} vectors; both need some")
    refiner = next((layer for layer in layers(index) if isinstance(layer, IndexRefine)), None)
    if ground_truth is None:
        truth = index._lock.reading(_answers, index, refiner, queries, k, xb)
    elif xb is not None:
        raise BadArgument("xb and ground_truth are both given; pass one of them")
    elif np.ndim(ground_truth) != 2 or np.shape(ground_truth)[1] < k:
        raise BadArgument(f"ground_truth has shape {np.shape(ground_truth)}; pass k={k} or more ids for each query")
    else:
        truth = checks.int64("ground_truth", np.asarray(ground_truth)[:, :k], (len(queries), k))

    k_factors: list[float | None] = [None]
    if refiner:
        steps = np.geomspace(min(DEEPEST_K_FACTOR, max(index.ntotal / k, 1)), 1, 17)
        k_factors = list(dict.fromkeys(round(float(step) * k) / k for step in steps))
    trials, limit = _Trials(index, queries, truth), None
    if (settings := trials.fastest(k_factors, target, most)) is None:
        best, reach = trials.recall(most, k_factors[0]), trials.reach(most)
        limit = "routing" if reach < target else "codes"
        settings = trials.fastest(k_factors, best - PLATEAU, most) or (most, k_factors[0])
        remedy = {
            "routing": "raise max_nprobe or max_codes, or train with xq_train",
            "codes": "spend more bits, or " + ("keep finer rows" if refiner else "re-rank by adding ,RFlat"),
        }[limit]
        warnings.warn(
            f"recall reaches only {best:.3f}, not target_recall={target}. The limit is the {limit}: the probed "
            f"lists hold {reach:.3f} of the answers; {remedy}",
            stacklevel=2,
        )
    core.nprobe = settings[0]
    if refiner and settings[1] is not None:
        refiner.k_factor = settings[1]
    return Tuning(*settings, trials.recall(*settings), limit)
