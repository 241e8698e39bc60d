"""Exact search, and recall against it."""

import faiss
import numpy as np

from ..metrics import Metric

_BLOCK_BYTES = 64 << 20
# Scores closer than this share of their size are a tie.
_TIE = 1e-9


class Truth:
    """The true `k` best of each query. A vector that ties with the k-th is as good as it."""

    def __init__(self, database: np.ndarray, queries: np.ndarray, k: int, metric: Metric) -> None:
        self.database, self.queries, self.k = database, queries, k
        self._is_l2 = metric.faiss_type == faiss.METRIC_L2
        # float32 may misorder near-ties, so twice as many are fetched, and ranked again in float64.
        candidates = self._search(min(2 * k, len(database)), metric)
        self._best = [np.sort(self._scores(i, ids))[::-1][:k] for i, ids in enumerate(candidates)]

    def recall(self, found: np.ndarray) -> float:
        """The share of the true `k` best that are among `found`, ids of shape (queries, any)."""
        hits = 0
        for i, (ids, best) in enumerate(zip(found, self._best, strict=True)):
            scores = self._scores(i, ids)
            low, high = best[-1] - _TIE * abs(best[-1]), best[-1] + _TIE * abs(best[-1])
            better = int((scores > high).sum())
            tied = int((scores >= low).sum()) - better
            hits += min(better + min(tied, int((best <= high).sum())), self.k)
        return hits / (len(found) * self.k)

    def _search(self, k: int, metric: Metric) -> np.ndarray:
        # Moving the database changes no ranking, and a large offset would drown float32.
        mean = self.database.mean(axis=0, dtype=np.float64).astype(np.float32)
        queries = self.queries - mean if self._is_l2 else self.queries
        heap = faiss.ResultHeap(len(queries), k, keep_max=not self._is_l2)
        rows = max(1, _BLOCK_BYTES // self.database[0].nbytes)
        for first in range(0, len(self.database), rows):
            block = self.database[first : first + rows] - mean
            scores, ids = faiss.knn(queries, block, min(k, len(block)), metric.faiss_type)
            if (ids < 0).any() or not np.isfinite(scores).all():
                raise ValueError("the vectors are so large that their scores overflow float32; scale them down")
            heap.add_result(scores, ids + first)
        heap.finalize()
        return heap.I

    def _scores(self, query: int, ids: np.ndarray) -> np.ndarray:
        """Exact scores, larger being better, of the ids that are not padding."""
        vectors = self.database[ids[ids >= 0]].astype(np.float64)
        if self._is_l2:
            return -np.square(vectors - self.queries[query]).sum(axis=1)
        return (vectors * self.queries[query]).sum(axis=1)
