"""Measures the recall and the time of search settings."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import faiss
import numpy as np

from .._engine.engine import Engine
from .._training.validation import shared_counts

TIMED_RUNS = 3


class Settings(NamedTuple):
    nprobe: int
    k_factor: float | None
    depth: float | None = None  # None is each engine's own
    cell_fraction: float = 1.0


class Trials:
    """It leaves the engines' depth and cell fraction at those of the last trial."""

    def __init__(self, index: Any, engines: list[Engine], queries: np.ndarray, truth: np.ndarray) -> None:
        self.index, self.engines, self.queries, self.truth = index, engines, queries, truth
        self.has_cells = any(engine.options.cells for engine in engines)
        self._recalls: dict[Settings, float] = {}

    def prepare(self, settings: Settings) -> None:
        for engine in self.engines:
            engine.depth = settings.depth
            engine.cell_fraction = settings.cell_fraction if engine.options.cells else None

    def search(self, settings: Settings) -> np.ndarray:
        self.prepare(settings)
        params = faiss.SearchParametersIVF(nprobe=settings.nprobe, max_codes=self.index.max_codes)
        if settings.k_factor is not None:
            params = faiss.IndexRefineSearchParameters(k_factor=settings.k_factor, base_index_params=params)
        return self.index.search(self.queries, self.truth.shape[1], params=params)[1]

    def recall(self, settings: Settings) -> float:
        if settings not in self._recalls:
            found = shared_counts(self.search(settings), self.truth).sum()
            self._recalls[settings] = float(found / max((self.truth != -1).sum(), 1))
        return self._recalls[settings]

    def seconds(self, candidates: list[Settings]) -> np.ndarray:
        """In turns, so that a change in the machine's speed meets them all."""

        def once(settings: Settings) -> float:
            start = time.perf_counter()
            self.search(settings)
            return time.perf_counter() - start

        return np.min([[once(settings) for settings in candidates] for _ in range(TIMED_RUNS)], 0)

    def fastest(self, candidates: list[Settings]) -> Settings:
        return candidates[int(self.seconds(candidates).argmin()) if len(candidates) > 1 else 0]

    def fewest_probes(self, start: Settings, target: float, most: int) -> Settings | None:
        """No fewer than the start has."""
        low, high = start.nprobe - 1, start.nprobe
        while self.recall(start._replace(nprobe=high)) < target:
            if high == most:
                return None
            low, high = high, min(2 * high, most)
        while high - low > max(high // 50, 1):
            middle = (low + high) // 2
            low, high = (low, middle) if self.recall(start._replace(nprobe=middle)) >= target else (middle, high)
        return start._replace(nprobe=high)

    def reach(self, nprobe: int, max_codes: int) -> float:
        """The share of the answers that lie in the probed lists."""
        self.prepare(Settings(nprobe, None))
        held = 0
        for query, answers in zip(self.queries, self.truth, strict=True):
            only = faiss.IDSelectorBatch(answers[answers != -1])
            params = faiss.SearchParametersIVF(nprobe=nprobe, max_codes=max_codes, sel=only)
            held += (self.index.search(query[None], len(answers), params=params)[1] != -1).sum()
        return float(held / max((self.truth != -1).sum(), 1))
