"""Vectors to records and back."""

from __future__ import annotations

import numpy as np

from .._native.lists import OUTLIER, Records
from .._native.model import LEVELS, Model
from .._support.checks import spans
from .._support.errors import BadArgument
from . import scale, side

FARTHEST = 2.0**40  # in internal units; squares of more would near float32's limit


def _to_bfloat16(values: np.ndarray) -> np.ndarray:
    return (np.ascontiguousarray(values, np.float32).view(np.uint32) + np.uint32(0x8000)) >> np.uint32(16)


def _from_bfloat16(bits: np.ndarray) -> np.ndarray:
    return (bits << np.uint32(16)).view(np.float32)


def _outlier_values(tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _from_bfloat16((tags & ~OUTLIER) >> np.uint32(16)), _from_bfloat16(tags)


def check_reach(model: Model, x: np.ndarray, first_row: int) -> None:
    reach = FARTHEST / model.partition.unit + float(np.abs(model.partition.origin).max())
    if len(x) and max(float(x.max()), -float(x.min())) > reach:
        row = int(np.abs(x).max(1).argmax())
        raise BadArgument(
            f"x row {first_row + row} holds {np.abs(x[row]).max():g}, over 1e12 times the spread of the training "
            "vectors; train on vectors of this size"
        )


def encode(model: Model, x: np.ndarray, lists: np.ndarray, ids: np.ndarray) -> Records:
    codes, (scales, along, leak) = model.quantize_words(x, lists)
    levels = model.levels[lists]
    chosen = scale.nearest_levels(scales, levels)
    is_outlier = scale.is_far_from_levels(scales, levels)
    if model.side_bits:
        rounded = levels[np.arange(len(x)), chosen]
        wanted = side.unclipped_codes(along - rounded * leak, rounded, model.sides[:, lists])
        side_codes = np.minimum(np.maximum(wanted, 0), 2**model.side_bits - 1)
        # The width of a 4-bit code's half step, whatever the bits: an error that is not worth four bytes.
        is_outlier |= np.abs(wanted - side_codes) > (2**model.side_bits - 1) // 64
        codes[:, -1] |= side_codes.astype(np.uint8) << (8 - model.side_bits)

    tags = chosen.astype(np.uint32)
    if model.keeps_outliers and is_outlier.any():
        own_scales = _to_bfloat16(scales[is_outlier])
        own_sides = _to_bfloat16(along[is_outlier] - _from_bfloat16(own_scales) * leak[is_outlier])
        tags[is_outlier] = OUTLIER | own_scales << np.uint32(16) | own_sides
    return Records(lists, tags, codes, ids)


def scales_and_sides(model: Model, records: Records) -> tuple[np.ndarray, np.ndarray]:
    """λ̂ and ẑ of each record."""
    scales = model.levels[records.lists, records.tags % LEVELS]
    side_codes = records.codes[:, -1].astype(np.int16) >> (8 - model.side_bits)
    sides = side.side_values(side_codes, scales, model.sides[:, records.lists])
    is_outlier = records.tags >= OUTLIER
    scales[is_outlier], sides[is_outlier] = _outlier_values(records.tags[is_outlier])
    return scales, sides


def decode(model: Model, records: Records) -> np.ndarray:
    """c + λ̂ p + ẑ w, as (n, d) float32."""
    owners, words = model.codebooks.owners, model.codebooks.words
    scales, sides = scales_and_sides(model, records)
    out = np.empty((len(scales), len(owners)), np.float32)
    for rows in spans(len(out), 16 * len(owners)):
        lists = records.lists[rows]
        chosen = records.codes[rows][:, owners // 2] >> (owners % 2 * 4).astype(np.uint8) & 15
        p = words[np.arange(len(owners)), chosen] @ model.decoder.dense
        x = model.partition.centres[lists] + scales[rows, None] * p
        if model.axes is not None:
            x += sides[rows, None] * model.axes[lists]
        out[rows] = model.partition.external(x)
    return out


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
    own_scales, own_sides = _outlier_values(tags)
    is_sound = np.where(tags >= OUTLIER, np.isfinite(own_scales) & np.isfinite(own_sides), tags < LEVELS)
    is_sound &= lists < nlist
    if not is_sound.all():
        raise BadArgument(f"codes row {np.argmin(is_sound)} is no code of this index; pass what its sa_encode returned")
    return Records(lists.astype(np.int32), tags, codes[:, width:-4].copy(), ids)
