"""`index.invlists` and `index.direct_map`: views in the shape of FAISS's classes."""

from __future__ import annotations

import inspect
from typing import Any, ClassVar, NoReturn

import faiss
import numpy as np

from .._engine.engine import Engine
from .._native.lists import Records
from .._support import checks
from .._support.errors import Unsupported
from .standin import StandIn

_CHANGES = "a list is kept ordered by scale; change it through the index's add, remove_ids and merge_from"


def imbalance(sizes: np.ndarray) -> float:
    """1 for even lists, and NaN for empty ones, as in FAISS."""
    sizes = sizes.astype(np.float64)
    return float(len(sizes) * (sizes @ sizes) / sizes.sum() ** 2) if sizes.any() else float("nan")


class InvertedLists(StandIn, faiss.InvertedLists):
    _reasons: ClassVar[dict[str, str]] = dict.fromkeys(
        ("add_entry", "add_entries", "update_entry", "update_entries", "resize", "reset", "merge_from"),
        _CHANGES,
    )
    use_iterator = False

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lent: dict[int, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"<faiss_lod inverted lists nlist={self.nlist} ntotal={self._engine.ntotal}>"

    @property
    def nlist(self) -> int:
        return self._engine.nlist

    @property
    def code_size(self) -> int:
        return self._engine.code_size

    def list_size(self, list_no: int) -> int:
        return self._engine.lock.reading(self._engine.list_size, list_no)

    def is_empty(self, list_no: int) -> bool:
        return not self.list_size(list_no)

    def compute_ntotal(self) -> int:
        return self._engine.ntotal

    def _sizes(self) -> np.ndarray:
        return self._engine.lock.reading(self._engine.list_sizes)

    def imbalance_factor(self) -> float:
        return imbalance(self._sizes())

    def print_stats(self) -> None:
        for bits, count in enumerate(np.bincount(np.frexp(self._sizes())[1])):
            if count:
                print(f"list size in < {1 << bits}: {count} instances")

    def permute_invlists(self, map: Any) -> NoReturn:
        caller = inspect.stack(0)[1].frame.f_globals.get("__name__")
        if caller == "faiss.contrib.ivf_tools":  # it has permuted the quantizer
            order = np.argsort(faiss.rev_swig_ptr(map, self.nlist))
            faiss.downcast_index(self._engine.router.quantizer).permute_entries(order)
        raise Unsupported("permute_invlists does not apply to faiss-lod's lists: each has its own trained quantizers")

    def _records(self, list_no: int, offset: int | None = None) -> Records:
        return self._engine.lock.reading(self._engine.read_list, list_no, offset)

    def _lend(self, array: np.ndarray) -> Any:
        """A pointer to a copy, which lasts until it is released or the index goes."""
        address = faiss.swig_ptr(array)
        self._lent[int(address)] = array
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
        self._lent.pop(int(address), None)

    release_codes = release_ids


class DirectMap(faiss.DirectMap):
    """An empty map, whose type the index remembers."""

    _hints: Any = None

    def __init__(self, hints: dict[str, Any]) -> None:
        super().__init__()
        self._hints = hints

    @property
    def type(self) -> int:
        return self._hints["direct_map"]

    @type.setter
    def type(self, value: int) -> None:
        self._hints["direct_map"] = checks.integer("type", value, self.NoMap, self.Hashtable)

    def no(self) -> bool:
        return bool(self.type == self.NoMap)
