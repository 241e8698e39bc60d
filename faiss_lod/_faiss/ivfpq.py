"""What programs written for faiss.IndexIVFPQ touch beyond faiss.IndexIVF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import faiss

from .._support import checks
from .._support.errors import Unsupported
from .ivf import IVFMembers
from .standin import UnsupportedAttribute, fixed, refusal

_NO_HAMMING = "the codes are not polysemous, and the scan needs no Hamming filter"
_NO_TABLE = "one small table for each query serves every list, so nothing is precomputed"
_USE_CODEC = "use sa_encode and sa_decode"


@dataclass
class BitBudget:
    """`index.pq`: the sizes that the index was made with, under FAISS's names."""

    d: int
    M: int
    nbits: int
    code_size: int

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or name not in BitBudget.__annotations__:
            raise UnsupportedAttribute(
                f"pq.{name} cannot be set to {value!r}: pq only tells the sizes; remove the line"
            )
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> NoReturn:
        raise UnsupportedAttribute(
            f"pq.{name} does not apply to faiss-lod's index, whose M * nbits bits go to 4-bit codebooks and a side "
            "value; pq has only d, M, nbits and code_size, and index.settings tells the rest"
        )


def _absent(name: str, reason: str) -> Any:
    refuse = refusal(name, reason, UnsupportedAttribute)
    return property(refuse, refuse)


class IVFPQMembers(IVFMembers):
    _M: int
    _nbits: int
    _table_mode = 0

    do_polysemous_training = fixed("do_polysemous_training", False, _NO_HAMMING)
    polysemous_ht = fixed("polysemous_ht", 0, _NO_HAMMING)
    polysemous_training = _absent("polysemous_training", _NO_HAMMING)
    scan_table_threshold = fixed("scan_table_threshold", 0, "lists of every size are scanned with tables")

    encode = refusal("encode", _USE_CODEC)
    encode_multiple = refusal("encode_multiple", _USE_CODEC)
    decode_multiple = refusal("decode_multiple", _USE_CODEC)
    add_core_o = refusal("add_core_o", "call add_core")
    find_duplicates = refusal("find_duplicates", "compare the rows that sa_encode returns")

    @property
    def pq(self) -> BitBudget:
        return BitBudget(d=self._d, M=self._M, nbits=self._nbits, code_size=self.code_size)

    @property
    def use_precomputed_table(self) -> int:
        """0 leaves the choice to the index and -1 forbids the table; both are true of this one."""
        return self._table_mode

    @use_precomputed_table.setter
    def use_precomputed_table(self, value: int) -> None:
        if (mode := checks.integer("use_precomputed_table", value, -1, 2)) > 0:
            raise Unsupported(f"use_precomputed_table={value} does not apply: {_NO_TABLE}; leave it at 0")
        self._table_mode = mode

    @property
    def precomputed_table(self) -> Any:
        return faiss.AlignedTableFloat32()

    def precompute_table(self) -> None:
        """As in FAISS when it decides against the table, there is nothing to do."""
