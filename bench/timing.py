"""Interleaved timing, so that a noisy moment falls on every contender alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

Key = TypeVar("Key")


class Timing(NamedTuple):
    """Microseconds a query: the median, and the quartiles."""

    median: float
    low: float
    high: float


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = faiss.omp_get_max_threads()
    with threadpool_limits(count):
        faiss.omp_set_num_threads(count)
        try:
            yield
        finally:
            faiss.omp_set_num_threads(before)


def interleaved(runs: dict[Key, tuple[Callable[[np.ndarray], object], np.ndarray]], rounds: int) -> dict[Key, Timing]:
    """Each run is a search and its queries. A few queries warm the caches before each timing."""
    samples: dict[Key, list[float]] = {key: [] for key in runs}
    for _ in range(rounds):
        for key, (search, queries) in runs.items():
            search(queries[-max(len(queries) // 8, 1) :])
            start = time.perf_counter()
            search(queries)
            samples[key].append((time.perf_counter() - start) / len(queries) * 1e6)
    return {key: Timing(*np.quantile(times, [0.5, 0.25, 0.75]).tolist()) for key, times in samples.items()}
