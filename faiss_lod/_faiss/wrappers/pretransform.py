"""IndexPreTransform, over FAISS's own vector transforms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import faiss
import numpy as np

from ..._native.selectors import Filter
from ..._support.checks import Rows
from ..._support.errors import BadArgument, BadState, BadType
from ..plan import Plan
from ..surface import Matches
from . import transforms
from .base import Wrapper
from .transforms import transform_bytes


class IndexPreTransform(Wrapper, faiss.IndexPreTransform):
    _kind = "IndexPreTransform"
    _reasons: ClassVar[dict[str, str]] = {
        "apply_chain": "call apply on each transform in chain",
        "reverse_chain": "call reverse_transform on each transform in chain, from the last",
    }

    def __init__(self, *transform_and_index: Any) -> None:
        if len(transform_and_index) not in (1, 2):
            raise BadType(f"IndexPreTransform got {len(transform_and_index)} arguments; pass a transform and an index")
        self._wrap(transform_and_index[-1])
        self._transforms: list[Any] = []
        for transform in transform_and_index[:-1]:
            self.prepend_transform(transform)

    def prepend_transform(self, ltrans: Any) -> None:
        if not isinstance(ltrans, faiss.VectorTransform):
            raise BadType(f"ltrans is {ltrans!r}; pass a faiss.VectorTransform")
        if ltrans.d_out != self._d or ltrans.d_in < 1:
            raise BadArgument(f"ltrans maps {ltrans.d_in} to {ltrans.d_out} dimensions; it must end at d={self._d}")
        self._lock.writing(self.__dict__.update, {"_transforms": [ltrans, *self._transforms], "_d": ltrans.d_in})

    @property
    def index(self) -> Any:
        return self._inner

    @property
    def chain(self) -> Any:
        chain = faiss.VectorTransformVector()
        for transform in self._transforms:
            chain.push_back(transform)
        return chain

    @property
    def is_trained(self) -> bool:
        return self._inner.is_trained and all(transform.is_trained for transform in self._transforms)

    def sa_code_size(self) -> int:
        return self._inner.sa_code_size()

    def _forward(self, x: np.ndarray) -> np.ndarray:
        for transform in self._transforms:
            x = transform.apply(x) if len(x) else np.empty((0, transform.d_out), np.float32)
        return x

    def _backward(self, x: np.ndarray) -> np.ndarray:
        for transform in reversed(self._transforms):
            x = transform.reverse_transform(x) if len(x) else np.empty((0, transform.d_in), np.float32)
        return x

    def _own_checkpoints(self) -> list[Callable[[], None]]:
        return [transforms.checkpoint(transform) for transform in self._transforms]

    def _train(self, x: Rows, queries: Rows | None) -> None:
        """As in FAISS, a part that is already trained stays so, unless every part is."""
        keeps_index = self._inner.is_trained and not self.is_trained
        for transform in self._transforms:
            if not transform.is_trained:
                transforms.train(transform, x)
            x, queries = x.through(transform.apply), queries and queries.through(transform.apply)
        if not keeps_index:
            self._inner._train(x, queries)

    def _add(self, x: Rows, ids: np.ndarray | None) -> None:
        self._inner._add(x.through(self._forward), ids)

    def _add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None:
        self._inner._add_codes(codes, ids)

    def _search(self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None) -> None:
        if not self.is_trained:
            raise BadState("search needs a trained index, and is_trained is False; call train(x) first")
        inside = None if R is None else np.empty((*I.shape, self._inner.d), np.float32)
        self._inner._search(self._forward(x), plan, D, I, inside)
        if R is not None and inside is not None:
            R[:] = self._backward(inside.reshape(-1, self._inner.d)).reshape(R.shape)

    def _range_search(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        return self._inner._range_search(self._forward(x), radius, plan)

    def _holds(self, ids: np.ndarray) -> np.ndarray:
        return self._inner._holds(ids)

    def _reconstruct(self, ids: np.ndarray) -> np.ndarray:
        return self._backward(self._inner._reconstruct(ids))

    def _remove(self, doomed: np.ndarray | Filter) -> int:
        return self._inner._remove(doomed)

    def _remove_and_renumber(self, ids: np.ndarray) -> None:
        self._inner._remove_and_renumber(ids)

    def _reset(self) -> None:
        self._inner._reset()

    def _check_mergeable(self, other: IndexPreTransform) -> None:
        ours, theirs = ([transform_bytes(t).tobytes() for t in side._transforms] for side in (self, other))
        if ours != theirs:
            raise BadArgument(
                "otherIndex has other transforms; train once, and fill copies made with faiss.clone_index"
            )
        super()._check_mergeable(other)

    def _merge(self, other: IndexPreTransform, add_id: int | None) -> None:
        self._inner._merge(other._inner, add_id)

    def _sa_encode(self, x: Rows) -> np.ndarray:
        return self._inner._sa_encode(x.through(self._forward))

    def _sa_decode(self, codes: np.ndarray) -> np.ndarray:
        return self._backward(self._inner._sa_decode(codes))
