"""A wrapper whose inner index numbers its vectors 0, 1, 2, …, while callers know them by labels.

A removal closes up the numbers in the inner index too, so the two never drift apart.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import faiss
import numpy as np

from ..._native.selectors import Filter
from ..._support.checks import Rows
from ..._support.errors import BadState
from ..._support.threads import uninterrupted
from ..plan import Plan
from ..surface import Matches, check_id_offset, missing_id
from .base import Wrapper
from .column import Column

L = TypeVar("L", bound="Labelled")


def label_column() -> Column:
    return Column(faiss.Int64Vector(), np.int64)


def relabel(I: np.ndarray, labels: np.ndarray | None) -> None:
    if labels is not None and len(labels):
        np.copyto(I, labels.take(I, mode="clip"), where=I >= 0)


class Labelled(Wrapper):
    _labels: Column | None = None  # None while every label is its vector's position
    _next_label = 0  # for vectors added without ids, once there are labels
    _sorter: np.ndarray | None = None
    _is_numbered = True  # no label was given by the caller

    def _columns(self) -> list[Column]:
        return [] if self._labels is None else [self._labels]

    def _label_array(self) -> np.ndarray | None:
        count = self._inner.ntotal
        for column in self._columns():
            if len(column) != count:
                raise BadState(
                    f"the {self._kind} holds {len(column)} vectors but the index inside it {count}; add and remove "
                    "through the outer index only"
                )
        return None if self._labels is None else self._labels.rows()[:, 0]

    def _all_labels(self) -> np.ndarray:
        labels = self._label_array()
        return np.arange(self.ntotal, dtype=np.int64) if labels is None else labels

    def _start_labelling(self) -> Column:
        if self._labels is None:
            labels = label_column()
            labels.append(self._all_labels())
            self._labels, self._next_label = labels, self.ntotal
        return self._labels

    def _resize(self, count: int) -> None:
        for column in self._columns():
            column.resize(count)
        self._sorter = None

    def _grow(self, count: int, ids: np.ndarray | None, add_inside: Callable[[], None]) -> None:
        """The inner index grows last and all at once. Whatever happens, the columns then follow it."""
        self._label_array()
        start, was_numbered = self.ntotal, self._is_numbered
        following = start if self._labels is None else self._next_label

        def settle() -> None:  # repeated if Ctrl-C lands inside it
            self._resize(self.ntotal)
            if self.ntotal != start:
                self._next_label, self._is_numbered = following + count, was_numbered and ids is None

        try:
            if ids is not None or self._labels is not None:
                self._start_labelling().append(np.arange(count, dtype=np.int64) + following if ids is None else ids)
            add_inside()
            settle()
        except BaseException:
            settle()
            raise

    def _add(self, x: Rows, ids: np.ndarray | None) -> None:
        self._grow(len(x), ids, lambda: self._add_by_position(x))

    def _add_by_position(self, x: Rows) -> None:
        self._inner._add(x, None)

    def _search(self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None) -> None:
        labels = self._enter(plan)
        self._search_by_position(x, plan, D, I, R)
        relabel(I, labels)

    def _search_by_position(
        self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None
    ) -> None:
        self._inner._search(x, plan, D, I, R)

    def _enter(self, plan: Plan) -> np.ndarray | None:
        labels = self._label_array()
        if labels is not None and plan.selector is not None:
            plan.labels = labels if plan.labels is None else plan.labels.take(labels, mode="clip")
        return labels

    def _range_search(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        labels = self._enter(plan)
        queries, scores, found = self._range_search_by_position(x, radius, plan)
        return queries, scores, found if labels is None or not len(found) else labels.take(found, mode="clip")

    def _range_search_by_position(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        return self._inner._range_search(x, radius, plan)

    def _positions(self, ids: np.ndarray) -> np.ndarray:
        labels, count = self._label_array(), self.ntotal
        if labels is None or not count:
            positions, is_found = ids, (ids >= 0) & (ids < count)
        else:
            for is_fresh in (False, True):  # a caller may have rewritten id_map
                if is_fresh or self._sorter is None:
                    self._sorter = np.argsort(labels, kind="stable")
                sorter = self._sorter
                # The last of equal labels, as in FAISS.
                positions = sorter[np.searchsorted(labels, ids, "right", sorter) - 1]
                if (is_found := labels[positions] == ids).all():
                    break
        if not is_found.all():
            raise missing_id(ids[is_found.argmin()])
        return positions

    def _holds(self, ids: np.ndarray) -> np.ndarray:
        return np.isin(ids, self._all_labels())

    def _reconstruct(self, ids: np.ndarray) -> np.ndarray:
        return self._reconstruct_by_position(self._positions(ids))

    def _reconstruct_by_position(self, positions: np.ndarray) -> np.ndarray:
        return self._inner._reconstruct(positions)

    def _remove(self, doomed: np.ndarray | Filter) -> int:
        labels = self._all_labels()
        positions = np.flatnonzero(doomed(labels) if isinstance(doomed, Filter) else np.isin(labels, doomed))
        if len(positions):
            self._start_labelling()
            self._delete(positions)
        return len(positions)

    def _remove_and_renumber(self, ids: np.ndarray) -> None:
        if self._labels is not None:
            raise BadState(f"the {self._kind} inside has ids of its own; add and remove through the outer index only")
        self._delete(ids)

    def _delete(self, positions: np.ndarray) -> None:
        with uninterrupted():
            self._inner._remove_and_renumber(positions)
            for column in self._columns():
                column.delete(positions)
            self._resize(self._inner.ntotal)

    def _reset(self) -> None:
        with uninterrupted():
            self._inner._reset()
            self._resize(0)
            self._next_label, self._is_numbered = 0, True

    def _merge(self: L, other: L, add_id: int | None) -> None:
        theirs, start = other._all_labels(), self.ntotal
        if not len(theirs):
            return
        following = start if self._labels is None else self._next_label
        is_numbered = self._is_numbered and other._is_numbered
        add_id = (following if is_numbered else 0) if add_id is None else add_id
        check_id_offset(int(theirs.min()), int(theirs.max()), add_id)
        ids = None if other._labels is None and add_id == following else theirs + add_id
        with uninterrupted():
            self._grow(len(theirs), ids, lambda: self._merge_by_position(other, start))
            self._is_numbered = is_numbered and add_id == following
            if self._is_numbered:
                self._next_label = add_id + (len(theirs) if other._labels is None else other._next_label)
            other._reset()

    def _merge_by_position(self, other: Any, start: int) -> None:
        self._inner._merge(other._inner, start)
