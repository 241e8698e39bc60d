"""IndexIDMap and IndexIDMap2."""

from __future__ import annotations

from typing import Any, ClassVar

import faiss
import numpy as np

from ..._native.search import Reranking
from ..._support.checks import Rows
from ..._support.errors import BadArgument, BadState
from .column import Column
from .labelled import Labelled, label_column, relabel


class IndexIDMap(Labelled, faiss.IndexIDMap):
    _kind = "IndexIDMap"
    _labels: Column

    def __init__(self, index: Any) -> None:
        self._wrap(index)
        if index.ntotal:
            raise BadArgument(f"index must be empty on input, but holds {index.ntotal} vectors; wrap it before adding")
        self._labels = label_column()

    @property
    def index(self) -> Any:
        return self._inner

    @property
    def id_map(self) -> Any:
        return self._labels.vector()

    def sa_code_size(self) -> int:
        return self._inner.sa_code_size()

    def _train(self, x: Rows, queries: Rows | None) -> None:
        self._inner._train(x, queries)

    def _grow(self, count: int, ids: np.ndarray | None, add_inside: Any) -> None:
        if ids is None:
            raise BadState("add does not make sense with IndexIDMap, which needs ids; use add_with_ids")
        super()._grow(count, ids, add_inside)

    def _search_one(self, x: np.ndarray, D: np.ndarray, I: np.ndarray, reranking: Reranking | None = None) -> None:
        labels = self._label_array()
        self._inner._search_one(x, D, I)
        relabel(I, labels)

    def _add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None:
        self._grow(len(codes), ids, lambda: self._inner._add_codes(codes, None))

    def _sa_encode(self, x: Rows) -> np.ndarray:
        return self._inner._sa_encode(x)

    def _sa_decode(self, codes: np.ndarray) -> np.ndarray:
        return self._inner._sa_decode(codes)


class IndexIDMap2(IndexIDMap, faiss.IndexIDMap2):
    _kind = "IndexIDMap2"
    _reasons: ClassVar[dict[str, str]] = {"rev_map": "ids are looked up in id_map itself; call reconstruct"}

    def construct_rev_map(self) -> None:
        self._sorter = None

    def check_consistency(self) -> None:
        labels = self._lock.reading(lambda: self._all_labels().copy())
        if len(np.unique(labels)) != len(labels):
            raise BadState("id_map holds an id more than once; remove it and add its vectors under ids of their own")
