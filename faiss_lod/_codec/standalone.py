"""Codes that carry their list and their tag, and so mean something outside the lists."""

from __future__ import annotations

import numpy as np

from .._native.lists import OUTLIER, Records
from .._native.model import LEVELS
from .._support.errors import BadArgument


def to_bfloat16(values: np.ndarray) -> np.ndarray:
    return (np.ascontiguousarray(values, np.float32).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16)


def from_bfloat16(bits: np.ndarray) -> np.ndarray:
    return (bits << np.uint32(16)).view(np.float32)


def outlier_values(tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return from_bfloat16((tags & ~OUTLIER) >> np.uint32(16)), from_bfloat16(tags)


def list_number_size(nlist: int) -> int:
    return ((nlist - 1).bit_length() + 7) // 8


def standalone_size(nlist: int, code_size: int) -> int:
    """A standalone code is the list number, the code, and the four-byte tag that carries its scale."""
    return list_number_size(nlist) + code_size + 4


def to_standalone(records: Records, nlist: int) -> np.ndarray:
    lists, tags = (part.astype("<u4").view(np.uint8).reshape(-1, 4) for part in (records.lists, records.tags))
    return np.hstack([lists[:, : list_number_size(nlist)], records.codes, tags])


def from_standalone(codes: np.ndarray, ids: np.ndarray, nlist: int) -> Records:
    width = list_number_size(nlist)
    lists = codes[:, :width].astype(np.int64) @ 256 ** np.arange(width, dtype=np.int64)
    tags = codes[:, -4:].copy().view("<u4")[:, 0].astype(np.uint32)
    own_scales, own_sides = outlier_values(tags)
    is_sound = np.where(tags >= OUTLIER, np.isfinite(own_scales) & np.isfinite(own_sides), tags < LEVELS)
    is_sound &= lists < nlist
    if not is_sound.all():
        raise BadArgument(f"codes row {np.argmin(is_sound)} is no code of this index; pass what its sa_encode returned")
    return Records(lists.astype(np.int32), tags, codes[:, width:-4].copy(), ids)
