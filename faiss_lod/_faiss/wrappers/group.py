"""What IndexShards and IndexReplicas share: a list of member indexes.

Members are asked in turn, whatever FAISS's `threaded` says, since each spreads a batch over all threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NoReturn

import faiss

from ..._support import checks
from ..._support.checks import Rows
from ..._support.errors import BadArgument, BadState, Unsupported
from ..._support.lock import ReadWriteLock
from ..._support.threads import uninterrupted
from ..surface import Surface
from .base import Wrapper
from .members import Member, OwnMember, Step, StockMember, member_for


def parts_of(index: Any) -> Iterator[Any]:
    """The index and every index inside it, outermost first."""
    yield index
    if isinstance(index, Wrapper):
        yield from parts_of(index._inner)
    elif isinstance(index, Group):
        for member in index._members:
            yield from parts_of(member.index)


def stock_members(index: Any) -> list[StockMember]:
    """Those at any depth."""
    groups = [part for part in parts_of(index) if isinstance(part, Group)]
    return [member for group in groups for member in group._members if isinstance(member, StockMember)]


def shares(count: int, parts: int) -> list[slice]:
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def _of_every_member(name: str) -> Any:
    def holders(self: Group) -> list[Any]:
        indexes = [member.index for member in self._members]
        found = (index if hasattr(index, name) else faiss.try_extract_index_ivf(index) for index in indexes)
        return [index for index in found if index is not None]

    def get(self: Group) -> Any:
        for index in holders(self):
            return getattr(index, name)
        raise AttributeError(f"no member of the {self._kind} has {name}")

    def set_(self: Group, value: Any) -> None:
        for index in sorted(holders(self), key=lambda index: not isinstance(index, Surface)):  # ours check the value
            setattr(index, name, value)

    return property(get, set_)


class Group(Surface):
    _reasons: ClassVar[dict[str, str]] = {"runOnIndex": "loop over at(i) for i in range(count())"}

    own_indices = False  # Python keeps the members alive, whatever this says
    nprobe = _of_every_member("nprobe")
    max_codes = _of_every_member("max_codes")
    verbose = _of_every_member("verbose")

    def __init__(self, d: int = 0) -> None:
        self._lock, self._d = ReadWriteLock(), checks.integer("d", d, 0, 2**31 - 1)
        self._members: list[Member] = []

    @property
    def _metric(self) -> int:
        return self._members[0].index.metric_type if self._members else faiss.METRIC_L2

    @property
    def is_trained(self) -> bool:
        return bool(self._members) and all(member.index.is_trained for member in self._members)

    @property
    def _is_mapped(self) -> bool:
        return any(isinstance(member, OwnMember) and member.index._is_mapped for member in self._members)

    def count(self) -> int:
        return len(self._members)

    def at(self, i: int) -> Any:
        return self._members[checks.integer("i", i, 0, len(self._members) - 1)].index

    def addIndex(self, index: Any) -> None:
        self._lock.writing(self._join, member_for(index))

    def removeIndex(self, index: Any) -> None:
        self._lock.writing(self._leave, index)

    def syncWithSubIndexes(self) -> None:
        """`ntotal` and `is_trained` always follow the members, so this only checks that they agree."""
        for member in self._members:
            self._check_fit(member.index)

    def _check_fit(self, index: Any) -> None:
        if self._d and index.d != self._d:
            raise BadArgument(f"index has d={index.d}, but the {self._kind} has d={self._d}; make them equal")
        checks.metric(index.metric_type)
        if self._members and index.metric_type != self._metric:
            raise BadArgument(f"index has metric_type={index.metric_type}, but the others {self._metric}; use one")

    def _join(self, member: Member) -> None:
        self._check_fit(member.index)
        present = {id(part) for part in parts_of(self)}
        if any(id(part) in present for part in parts_of(member.index)):
            raise BadArgument(f"index is already part of this {self._kind}; pass a copy from faiss.clone_index")
        self._members, self._d = [*self._members, member], member.index.d

    def _leave(self, index: Any) -> None:
        staying = [member for member in self._members if member.index is not index]
        if len(staying) == len(self._members):
            raise BadArgument(f"index is no member of this {self._kind}; pass one that at(i) returns")
        self._members = staying

    def _checkpoint(self) -> Callable[[], None]:
        steps = [member.checkpoint() for member in self._members]
        return lambda: self._all_at_once(reversed(steps))

    def _train(self, x: Rows, queries: Rows | None) -> None:
        if not self._members:
            raise BadState(f"the {self._kind} has no members to train; add some first")
        for member in sorted(self._members, key=lambda member: not isinstance(member, OwnMember)):
            member.train(x, queries)

    @staticmethod
    def _all_at_once(steps: Iterable[Step]) -> None:
        with uninterrupted():
            for step in steps:
                step()

    def _reset(self) -> None:
        self._all_at_once(member.index.reset for member in self._members)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Unsupported(f"merging and standalone codes do not apply to an {self._kind}; use its members, at(i)")

    sa_code_size = _sa_encode = _sa_decode = _add_codes = _check_mergeable = _merge = _refuse
