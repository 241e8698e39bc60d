"""`index.pq`, for programs that read IndexIVFPQ's sizes there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

from .standin import UnsupportedAttribute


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
