"""FAISS's IDSelectors, which cannot be pickled, as descriptions that a worker makes them from again."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import faiss
import numpy as np

from .._native.selectors import Filter

_COPY = "_faiss_lod_ids"
_OPERANDS = {"Not": ("sel",), "And": ("lhs", "rhs"), "Or": ("lhs", "rhs"), "XOr": ("lhs", "rhs")}


def keep_ids_of_batches() -> None:
    """FAISS does not give an IDSelectorBatch's ids back, so each new one keeps a copy."""
    construct = faiss.IDSelectorBatch.__init__

    @functools.wraps(construct)
    def construct_and_keep(self: Any, *args: Any) -> None:
        construct(self, *args)
        with suppress(TypeError, NotImplementedError):  # a pointer that SWIG cannot read from
            ids = np.ascontiguousarray(args[0], np.int64) if len(args) == 1 else _viewed(args[1], args[0])
            vars(self)[_COPY] = ids.ravel()[: len(ids)].copy()

    faiss.IDSelectorBatch.__init__ = construct_and_keep


def _viewed(address: Any, count: int, dtype: type = np.int64) -> np.ndarray:
    return faiss.rev_swig_ptr(address, count) if count else np.empty(0, dtype)


class Selection:
    """`kind` is the end of a selector class's name, and `arguments` are its constructor's."""

    def __init__(self, kind: str, *arguments: Any) -> None:
        self.kind, self.arguments = kind, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return Selection, (self.kind, *self.arguments)

    def selector(self) -> Any:
        """Made once, so a selection that stays on a worker serves many searches."""
        if "_selector" not in vars(self):
            arguments = [each.selector() if isinstance(each, Selection) else each for each in self.arguments]
            made = getattr(faiss, f"IDSelector{self.kind}")(*arguments)
            vars(made).pop(_COPY, None)
            vars(self).setdefault("_selector", (made, arguments))
        return vars(self)["_selector"][0]


def held_by(owner: Any) -> dict[int, Any]:
    """The objects that the caller made, by address. SWIG returns a field as its base class, which shows nothing."""
    found: dict[int, Any] = {}
    seen, waiting = set(), [owner]
    while waiting:
        if id(each := waiting.pop()) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, (list, tuple)):
            waiting += each
        elif isinstance(each, (faiss.IDSelector, faiss.SearchParameters)):
            if type(each) not in (faiss.IDSelector, faiss.SearchParameters):
                found[int(each.this)] = each
            waiting += [*getattr(each, "_sp_field_refs", {}).values(), *getattr(each, "referenced_objects", ())]
    return found


def describe(selector: Any, params: Any, highest: int, stored_ids: Callable[[], Iterator[np.ndarray]]) -> Selection:
    """No stored id is above `highest`. A selector that does not show its contents is asked about `stored_ids`."""
    Filter(selector)  # refuses one that was built around None
    known = held_by([selector, params])

    def described(bare: Any) -> Selection:
        each = known.get(int(bare.this), bare)
        for kind, fields in _OPERANDS.items():
            if isinstance(each, getattr(faiss, f"IDSelector{kind}")):
                return Selection(kind, *(described(getattr(each, field)) for field in fields))
        if isinstance(each, faiss.IDSelectorAll):
            return Selection("All")
        if isinstance(each, faiss.IDSelectorRange):
            return Selection("Range", each.imin, each.imax)
        if isinstance(each, faiss.IDSelectorArray):
            return Selection("Batch", _viewed(each.ids, each.n).copy())
        if isinstance(each, faiss.IDSelectorBitmap):
            # Many callers give n in bits, so read no further than a search would.
            size = max(min(each.n, highest // 8 + 1), 0)
            return Selection("Bitmap", _viewed(each.bitmap, size, np.uint8).copy())
        if _COPY in vars(each):
            return Selection("Batch", vars(each)[_COPY])
        admits = Filter(each)
        return Selection("Batch", np.concatenate([np.empty(0, np.int64), *(ids[admits(ids)] for ids in stored_ids())]))

    return described(selector)
