"""FAISS's own vector transforms, in front of a layer."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._native.selectors import Filter
from ..._storage.container import Reader, Writer
from ..._support.checks import Rows
from ..._support.errors import BadArgument
from ..layer import Entry, Layer, LoadInner, Matches, Step
from ..plan import Plan
from ..stock import load_stock
from . import transforms
from .base import Wrapper, layers
from .transforms import from_recipe, recipe, transform_bytes, transforms_of


class PreTransform(Wrapper):
    kind = "IndexPreTransform"

    def __init__(self, inner: Layer) -> None:
        super().__init__(inner)
        self.transforms: list[Any] = []

    def prepend(self, transform: Any) -> None:
        if transform.d_out != self.d or transform.d_in < 1:
            raise BadArgument(
                f"ltrans maps {transform.d_in} to {transform.d_out} dimensions; it must end at d={self.d}"
            )
        vars(self).update(transforms=[transform, *self.transforms], d=transform.d_in)

    @property
    def is_trained(self) -> bool:
        return self.inner.is_trained and all(transform.is_trained for transform in self.transforms)

    def forward(self, x: np.ndarray) -> np.ndarray:
        for transform in self.transforms:
            x = transform.apply(x) if len(x) else np.empty((0, transform.d_out), np.float32)
        return x

    def _backward(self, x: np.ndarray) -> np.ndarray:
        for transform in reversed(self.transforms):
            x = transform.reverse_transform(x) if len(x) else np.empty((0, transform.d_in), np.float32)
        return x

    def _own_checkpoints(self) -> list[Step]:
        return [transforms.checkpoint(transform) for transform in self.transforms]

    def fit(self, x: Rows, queries: Rows | None) -> None:
        """As in FAISS, a part that is already trained stays so, unless every part is."""
        keeps_index = self.inner.is_trained and not self.is_trained
        for transform in self.transforms:
            if not transform.is_trained:
                transforms.train(transform, x)
            x, queries = x.through(transform.apply), queries and queries.through(transform.apply)
        if not keeps_index:
            self.inner.fit(x, queries)

    def add(self, x: Rows, ids: np.ndarray | None) -> None:
        self.inner.add(x.through(self.forward), ids)

    def add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None:
        self.inner.add_codes(codes, ids)

    def search(self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None = None) -> None:
        self.require_trained("search")
        inside = None if R is None else np.empty((*I.shape, self.inner.d), np.float32)
        self.inner.search(self.forward(x), plan, D, I, inside)
        if R is not None and inside is not None:
            R[:] = self._backward(inside.reshape(-1, self.inner.d)).reshape(R.shape)

    def range_search(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        return self.inner.range_search(self.forward(x), radius, plan)

    def holds(self, ids: np.ndarray) -> np.ndarray:
        return self.inner.holds(ids)

    def reconstruct(self, ids: np.ndarray) -> np.ndarray:
        return self._backward(self.inner.reconstruct(ids))

    def remove(self, doomed: np.ndarray | Filter) -> int:
        return self.inner.remove(doomed)

    def remove_and_renumber(self, ids: np.ndarray) -> None:
        self.inner.remove_and_renumber(ids)

    def reset(self) -> None:
        self.inner.reset()

    def require_same_training(self, other: PreTransform) -> None:
        ours, theirs = ([transform_bytes(t).tobytes() for t in side.transforms] for side in (self, other))
        if ours != theirs:
            raise BadArgument(
                "otherIndex has other transforms; train once, and fill copies made with faiss.clone_index"
            )
        super().require_same_training(other)

    def merge(self, other: PreTransform, add_id: int | None) -> None:
        self.inner.merge(other.inner, add_id)

    def encode(self, x: Rows) -> np.ndarray:
        return self.inner.encode(x.through(self.forward))

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self._backward(self.inner.decode(codes))

    def save(self, writer: Writer) -> Entry:
        entry = super().save(writer)
        held = [recipe(each) or writer.add("transform", transform_bytes(each)) for each in self.transforms]
        return entry | {"transforms": held}

    @classmethod
    def load(cls, reader: Reader, entry: Entry, load_inner: LoadInner) -> PreTransform:
        layer = cls(load_inner(entry["index"]))
        for held in reversed(entry["transforms"]):
            (transform,) = [from_recipe(held)] if isinstance(held, dict) else transforms_of(load_stock(reader, held))
            layer.prepend(transform)
        return layer


def as_scanned(layer: Layer, x: np.ndarray) -> np.ndarray:
    """Queries as they reach the innermost layer."""
    for wrapper in layers(layer):
        x = wrapper.forward(x) if isinstance(wrapper, PreTransform) else x
    return x
