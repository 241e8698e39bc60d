"""`index.invlists`: a read-only view in the shape of FAISS's InvertedLists."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import faiss
import numpy as np

from .._native.lists import Records
from .._support import checks
from .._support.errors import Unsupported
from .standin import StandIn

if TYPE_CHECKING:
    from .index import IndexIVFLODMSQ

_CHANGES = "a list is kept ordered by scale; change it through the index's add, remove_ids and merge_from"


def imbalance(sizes: np.ndarray) -> float:
    """1 for even lists, and NaN for empty ones, as in FAISS."""
    return float(len(sizes) * (sizes @ sizes) / sizes.sum() ** 2) if sizes.any() else float("nan")


class InvertedLists(StandIn, faiss.InvertedLists):
    _reasons: ClassVar[dict[str, str]] = dict.fromkeys(
        ("add_entry", "add_entries", "update_entry", "update_entries", "resize", "reset", "merge_from"),
        _CHANGES,
    )
    use_iterator = False

    def __init__(self, index: IndexIVFLODMSQ) -> None:
        self._index = index

    def __repr__(self) -> str:
        return f"<inverted lists of {self._index!r}>"

    @property
    def nlist(self) -> int:
        return self._index.nlist

    @property
    def code_size(self) -> int:
        return self._index.code_size

    def _read(self, work: Callable[[], Any], untrained: Any) -> Any:
        return self._index._lock.reading(lambda: work() if self._index.is_trained else untrained)

    def list_size(self, list_no: int) -> int:
        number = checks.integer("list_no", list_no, 0, self.nlist - 1)
        return self._read(lambda: self._index._lists.size(number), 0)

    def is_empty(self, list_no: int) -> bool:
        return not self.list_size(list_no)

    def compute_ntotal(self) -> int:
        return self._index.ntotal

    def _sizes(self) -> np.ndarray:
        return self._read(lambda: self._index._lists.sizes(), np.zeros(self.nlist)).astype(np.float64)

    def imbalance_factor(self) -> float:
        return imbalance(self._sizes())

    def print_stats(self) -> None:
        for bits, count in enumerate(np.bincount(np.frexp(self._sizes())[1])):
            if count:
                print(f"list size in < {1 << bits}: {count} instances")

    def permute_invlists(self, map: Any) -> NoReturn:
        if sys._getframe(1).f_globals.get("__name__") == "faiss.contrib.ivf_tools":  # it has permuted the quantizer
            order = np.argsort(faiss.rev_swig_ptr(map, self.nlist))
            faiss.downcast_index(self._index.quantizer).permute_entries(order)
        raise Unsupported("permute_invlists does not apply to faiss-lod's lists: each has its own trained quantizers")

    def _records(self, list_no: int, offset: int | None = None) -> Records:
        """A whole list, or the one entry at `offset`."""

        def read() -> Records:
            size, lists = self.list_size(list_no), self._index._lists
            if offset is None:
                return lists.read(lists.places(list_no, list_no + 1)) if size else Records.empty(0, self.code_size)
            place = int(list_no) << 32 | checks.integer("offset", offset, 0, size - 1)
            return lists.read(np.array([place], np.uint64))

        return self._index._lock.reading(read)

    def _lend(self, array: np.ndarray) -> Any:
        """A pointer to a copy, which lasts until it is released or the index goes."""
        address = faiss.swig_ptr(array)
        self._index._lent[int(address)] = array
        return address

    def get_ids(self, list_no: int) -> Any:
        return self._lend(self._records(list_no).ids)

    def get_codes(self, list_no: int) -> Any:
        return self._lend(self._records(list_no).codes)

    def get_single_id(self, list_no: int, offset: int) -> int:
        return int(self._records(list_no, offset).ids[0])

    def get_single_code(self, list_no: int, offset: int) -> Any:
        return self._lend(self._records(list_no, offset).codes)

    def release_ids(self, list_no: int, address: Any) -> None:
        self._index._lent.pop(int(address), None)

    release_codes = release_ids
