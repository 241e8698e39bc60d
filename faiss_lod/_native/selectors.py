"""FAISS's IDSelectors as filters that the scan can call.

Python cannot see inside most selectors, and calling `is_member` for each id would cost more than the
scan. So C calls the C++ method itself, through the first slot of the object's virtual table. That is
done only for the classes listed here, which cannot throw, and only after samples of them have answered
correctly that way. Any other selector is asked through Python.
"""

from __future__ import annotations

import functools
from typing import Any

import faiss
import numpy as np

from .._support.errors import BadType
from .binding import ffi, lib, pointer

_WORDS = ffi.typeof("uintptr_t *")
_METHOD = ffi.typeof("_Bool (*)(const void *, int64_t)")
_ADDRESS = ffi.typeof("void *")


def _word(address: int, number: int = 0) -> int:
    return ffi.cast(_WORDS, address)[number]


@functools.cache
def _known_classes() -> dict[int, int]:
    """For the virtual table of each class that C may call, how many other selectors it points to."""
    three = np.array([3], np.int64)
    low, high = faiss.IDSelectorRange(0, 4), faiss.IDSelectorRange(3, 9)
    samples = [  # each with its parts, and its answers for ids 3 and 6
        (low, (), [True, False]),
        (faiss.IDSelectorBatch(three), (), [True, False]),
        (faiss.IDSelectorArray(three), (), [True, False]),
        (faiss.IDSelectorBitmap(np.array([8], np.uint8)), (), [True, False]),
        (faiss.IDSelectorAll(), (), [True, True]),
        (faiss.IDSelectorNot(low), (low,), [False, True]),
        (faiss.IDSelectorAnd(low, high), (low, high), [True, False]),
        (faiss.IDSelectorOr(low, high), (low, high), [True, True]),
        (faiss.IDSelectorXOr(low, high), (low, high), [False, True]),
    ]
    known = {}
    for sample, parts, answers in samples:
        address = int(sample.this)
        method = ffi.cast(_METHOD, _word(_word(address)))
        if any(_word(address, 1 + i) != int(part.this) for i, part in enumerate(parts)):
            continue
        if [method(ffi.cast(_ADDRESS, address), number) for number in (3, 6)] != answers:
            sample.thisown = False  # whatever that slot did, do not run a destructor after it
            return {}
        known[_word(address)] = len(parts)
    return known


def _is_native(address: int) -> bool:
    if not address:
        raise BadType("the IDSelector was built around None; give it a selector to combine")
    parts = _known_classes().get(_word(address))
    return parts is not None and all(_is_native(_word(address, 1 + i)) for i in range(parts))


@functools.cache
def _range_class() -> int | None:
    """IDSelectorRange's virtual table, if its two limits follow the pointer to it. C then reads them itself."""
    sample = faiss.IDSelectorRange(12345, 67890)
    table, *limits = (_word(int(sample.this), number) for number in range(3))
    return table if limits == [12345, 67890] and table in _known_classes() else None


def _limits(address: int, table: int) -> Any:
    return ffi.cast("int64_t *", address) + 1 if table == _range_class() else ffi.NULL


@functools.lru_cache(16)
def _plain_filter(address: int, table: int) -> Any:
    """It holds nothing but these two addresses, so it serves whichever selector has them now."""
    method, context = ffi.cast(_METHOD, _word(table)), ffi.cast(_ADDRESS, address)
    return ffi.new("lod_filter *", {"is_member": method, "context": context, "range": _limits(address, table)})


@ffi.def_extern()
def lod_ask_python(context: Any, number: int) -> bool:
    asker: Filter = ffi.from_handle(context)
    try:
        return asker.failure is None and bool(asker.selector.is_member(number))
    except BaseException as error:  # it cannot cross the C frames, so it waits for their end
        asker.failure = error
        return False


class Filter:
    """The selector is asked about id + shift, or with `labels` about labels[id] + shift."""

    def __init__(self, selector: Any, labels: np.ndarray | None = None, shift: int = 0) -> None:
        self.selector, self.labels, self.shift = selector, labels, shift
        self.failure: BaseException | None = None
        address = int(selector.this)
        table = _word(address)
        self.is_native = _known_classes().get(table) == 0 or _is_native(address)
        if self.is_native and labels is None and not shift:
            self.struct = _plain_filter(address, table)
            return
        if self.is_native:
            method, self._context = ffi.cast(_METHOD, _word(table)), ffi.cast(_ADDRESS, address)
        else:
            method, self._context = lib.lod_ask_python, ffi.new_handle(self)
        count = 0 if labels is None else len(labels)
        self.struct = ffi.new(
            "lod_filter *", [method, self._context, pointer(labels), count, shift, _limits(address, table)]
        )

    def shifted(self, shift: int) -> Filter:
        return Filter(self.selector, self.labels, self.shift + shift)

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        admitted = np.empty(len(ids), np.uint8)
        lib.lod_apply_filter(self.struct, pointer(ids), len(ids), pointer(admitted))
        self.raise_failure()
        return admitted.view(bool)
