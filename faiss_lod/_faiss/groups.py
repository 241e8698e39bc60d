"""IndexShards and IndexReplicas, whose members may be ours or FAISS's own. `threaded` has no say: each member
spreads a batch over all threads."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import faiss

from .._engine.layer import Layer
from .._engine.wrappers.replicas import Replicas
from .._engine.wrappers.shards import Shards
from .._support import checks
from .._support.errors import BadType
from .standin import forwarded
from .surface import Surface, index_over, layer_of


def _of_every_member(name: str) -> Any:
    def holders(self: Group) -> list[Any]:
        indexes = map(self.at, range(self.count()))
        found = (index if hasattr(index, name) else faiss.try_extract_index_ivf(index) for index in indexes)
        return [index for index in found if index is not None]

    def get(self: Group) -> Any:
        for index in holders(self):
            return getattr(index, name)
        raise AttributeError(f"no member of the {self._layer.kind} has {name}")

    def set_(self: Group, value: Any) -> None:
        for index in sorted(holders(self), key=lambda index: not isinstance(index, Surface)):  # ours check the value
            setattr(index, name, value)

    return property(get, set_)


class Group(Surface):
    _layer: Shards | Replicas
    _reasons: ClassVar[dict[str, str]] = {"runOnIndex": "loop over at(i) for i in range(count())"}

    own_indices = False  # Python keeps the members alive, whatever this says
    nprobe = _of_every_member("nprobe")
    max_codes = _of_every_member("max_codes")
    verbose = _of_every_member("verbose")

    @cached_property
    def _indexes(self) -> dict[Layer, Any]:
        """What callers know our members as. Those of a loaded group get theirs when first asked for."""
        return {}

    def count(self) -> int:
        return len(self._layer.members)

    def at(self, i: int) -> Any:
        held = self._layer.members[checks.integer("i", i, 0, self.count() - 1)].index
        return self._indexes.setdefault(held, index_over(held)) if isinstance(held, Layer) else held

    def addIndex(self, index: Any) -> None:
        if not isinstance(index, faiss.Index):
            raise BadType(f"index is {index!r}; pass a faiss-lod or FAISS index")
        self._layer.lock.writing(self._layer.join, layer_of(index))
        if isinstance(index, Surface):
            self._indexes[layer_of(index)] = index

    def removeIndex(self, index: Any) -> None:
        self._layer.lock.writing(self._layer.leave, layer_of(index))
        self._indexes.pop(layer_of(index), None)

    def syncWithSubIndexes(self) -> None:
        """`ntotal` and `is_trained` always follow the members, so this only checks that they agree."""
        for member in self._layer.members:
            self._layer.check_fit(member.index)


class IndexShards(Group, faiss.IndexShards):
    add_shard = Group.addIndex
    remove_shard = Group.removeIndex
    successive_ids = forwarded("_layer", "successive_ids")

    def __init__(self, d: int = 0, successive_ids: bool = True) -> None:
        self._layer = Shards(d, successive_ids)


class IndexReplicas(Group, faiss.IndexReplicas):
    add_replica = Group.addIndex
    remove_replica = Group.removeIndex

    def __init__(self, d: int = 0) -> None:
        self._layer = Replicas(d)
