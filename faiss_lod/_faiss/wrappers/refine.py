"""IndexRefine and IndexRefineFlat: search the codes for k * k_factor candidates, then re-rank them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from ..._native.search import Reranking
from ..._support import checks
from ..._support.checks import Rows
from ..._support.errors import BadArgument
from ..ivf import borrowed
from ..plan import Plan
from ..surface import Matches
from .base import core_of, layers
from .column import Column
from .labelled import Labelled
from .pretransform import IndexPreTransform
from .rowstore import RowStore

_DEEPEST = 1 << 26


class IndexRefine(Labelled, faiss.IndexRefine):
    _kind = "IndexRefine"
    _k_factor = 1.0
    own_refine_index = False

    def __init__(self, base_index: Any, refine_index: Any) -> None:
        self._wrap(base_index)
        self._store = RowStore(refine_index)
        self._check_alike("d", "metric_type", "ntotal")
        *between, _ = layers(base_index)
        if any(layer._kind.startswith("IndexIDMap") for layer in between):
            raise BadArgument(
                "base_index is an IndexIDMap, whose ids are no row numbers; put it outside the IndexRefine"
            )
        core = core_of(base_index)
        if core is not None and core.ntotal and not core._is_mapped and core._lists.id_range() != (0, core.ntotal - 1):
            raise BadArgument("base_index has ids other than 0 to ntotal - 1, so they name no rows; fill it with add")
        self._is_fused = core is not None and all(isinstance(layer, IndexPreTransform) for layer in between)

    def _check_alike(self, *names: str) -> None:
        for name in names:
            if (fine := getattr(self._store.index, name)) != (coarse := getattr(self._inner, name)):
                raise BadArgument(f"refine_index has {name}={fine}, but base_index has {coarse}; make them equal")

    @property
    def _is_mapped(self) -> bool:
        return self._inner._is_mapped or self._store.is_mapped

    @property
    def base_index(self) -> Any:
        return self._inner

    @property
    def refine_index(self) -> Any:
        if self._store.column.mapped is not None:
            self._store.column.vector()
            self._store.index.ntotal = self.ntotal
        return self._store.given

    @property
    def k_factor(self) -> float:
        return self._k_factor

    @k_factor.setter
    def k_factor(self, value: float) -> None:
        self._k_factor = checks.real("k_factor", value, 1, 1e30)

    @property
    def is_trained(self) -> bool:
        return self._inner.is_trained and self._store.index.is_trained

    def _columns(self) -> list[Column]:
        return [self._store.column] if self._labels is None else [self._store.column, self._labels]

    def _resize(self, count: int) -> None:
        super()._resize(count)
        self._store.index.ntotal = count

    def _own_checkpoints(self) -> list[Callable[[], None]]:
        return [self._store.checkpoint()]

    def _train(self, x: Rows, queries: Rows | None) -> None:
        self._check_alike("metric_type")
        if self._store.form not in ("float32", "float16"):
            self._store.train(x)
        self._inner._train(x, queries)

    def _add_by_position(self, x: Rows) -> None:
        self._store.append(x)
        self._inner._add(x, None)

    def _reset(self) -> None:
        super()._reset()
        self._labels = None

    def _depth(self, plan: Plan, k: int) -> int:
        factor = self._k_factor if plan.k_factor is None else checks.real("k_factor", plan.k_factor, 1, 1e30)
        plan.k_factor = None
        return max(min(int(k * factor + 1e-4), self._inner.ntotal, _DEEPEST), k)

    def _search_one(self, x: np.ndarray, D: np.ndarray, I: np.ndarray, reranking: Reranking | None = None) -> None:
        count = self._inner.ntotal
        if count and self._labels is None and self._is_fused and (rows := self._store.native(count)) is not None:
            depth = int(I.size * self._k_factor + 1e-4)
            if depth > count or depth > _DEEPEST:
                depth = self._depth(Plan(), I.size)
            self._inner._search_one(x, D, I, Reranking(rows, x, depth))
        else:
            self._search(x, Plan(), D, I, None)

    def _search_by_position(
        self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None
    ) -> None:
        if not self._store.index.is_trained:
            self._require_trained("search")
        depth = self._depth(plan, I.shape[1])
        if self._is_fused and (rows := self._store.native()) is not None:
            plan.reranking = Reranking(rows, x, depth)
            self._inner._search(x, plan, D, I, None)
        else:
            labels = plan.labels
            for part in checks.spans(len(x), 32 * depth):
                plan.labels = labels
                self._rerank_in_python(x[part], plan, depth, D[part], I[part])
        if R is not None:
            R[:] = np.nan
            R[I >= 0] = self._store.decode(I[I >= 0])

    def _rerank_in_python(self, x: np.ndarray, plan: Plan, depth: int, D: np.ndarray, I: np.ndarray) -> None:
        scores, found = np.empty((len(x), depth), np.float32), np.empty((len(x), depth), np.int64)
        self._inner._search(x, plan, scores, found, None)
        scores[found >= 0] = self._store.score(x, np.nonzero(found >= 0)[0], found[found >= 0])
        best = np.lexsort((found, scores if self._metric == faiss.METRIC_L2 else -scores, found < 0))[:, : I.shape[1]]
        D[:], I[:] = np.take_along_axis(scores, best, 1), np.take_along_axis(found, best, 1)

    def _range_search_by_position(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        """The codes choose the candidates, and the rows both score them and check them again."""
        self._depth(plan, 1)
        queries, _, found = self._inner._range_search(x, radius, plan)
        scores = self._store.score(x, queries, found)
        is_inside = scores < radius if self._metric == faiss.METRIC_L2 else scores > radius
        return queries[is_inside], scores[is_inside], found[is_inside]

    def _reconstruct_by_position(self, positions: np.ndarray) -> np.ndarray:
        return self._store.decode(positions)

    def _check_mergeable(self, other: IndexRefine) -> None:
        ours, theirs = (faiss.serialize_index(side._store.empty_copy()) for side in (self, other))
        if not np.array_equal(ours, theirs):
            raise BadArgument("otherIndex has another refine_index; train once, and fill copies from faiss.clone_index")
        super()._check_mergeable(other)

    def _merge_by_position(self, other: Any, start: int) -> None:
        self._store.column.append(other._store.column.rows())
        super()._merge_by_position(other, start)

    def sa_code_size(self) -> int:
        return self._inner.sa_code_size() + self._store.column.width

    def _sa_encode(self, x: Rows) -> np.ndarray:
        fine = [self._store.index.sa_encode(x[rows]) for rows in x.spans()]
        return np.hstack(
            [self._inner._sa_encode(x), np.vstack([np.empty((0, self._store.column.width), np.uint8), *fine])]
        )

    def _sa_decode(self, codes: np.ndarray) -> np.ndarray:
        return self._store.index.sa_decode(np.ascontiguousarray(codes[:, -self._store.column.width :]))

    def _add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None:
        def add_inside() -> None:
            self._store.column.append(codes[:, -self._store.column.width :])
            self._inner._add_codes(codes[:, : -self._store.column.width], None)

        self._grow(len(codes), ids, add_inside)


class IndexRefineFlat(IndexRefine, faiss.IndexRefineFlat):
    def __init__(self, base_index: Any, xb: Any = None) -> None:
        """`xb` gives the vectors that `base_index` already holds, as an array or through faiss.swig_ptr."""
        self._wrap(base_index)
        count, rows = base_index.ntotal, faiss.IndexFlat(self._d, self._metric)
        if count and xb is None:
            raise BadArgument(f"base_index already holds {count} vectors; pass them as the second argument")
        if xb is not None:
            xb = xb if isinstance(xb, np.ndarray) else borrowed("xb", xb, count * self._d).reshape(count, self._d)
            RowStore(rows).append(self._rows(xb, "xb"))
            rows.ntotal = len(xb)
        super().__init__(base_index, rows)
