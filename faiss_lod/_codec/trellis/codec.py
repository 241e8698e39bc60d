"""A trained trellis code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._native.binding import pointer
from ..._native.codebooks import WORDS, Codebooks
from ..._native.lists import CodeShape
from ..._native.trellis import LEVEL_UNIT, MOST_BITS, Trellis
from ..._storage.parts import Contents, Saved
from ..._support import checks
from ..codec import Space, tail_size

_DIRECTION_ARRAYS = {
    "bits": np.uint8,
    "head_bits": np.uint8,
    "bends": np.int16,
    "gains": np.float32,
    "weights": np.float32,
}


MOST_HEAD_GAIN = 2**0.5  # by which a head's values are stretched, toward the variance of the full code's
BEST_DEVIATIONS = 4  # about how far the best of many scores lie above their mean
NEIGHBOUR_SLOPE, MOST_NEIGHBOUR_GAIN = 3, 16


def _shortfalls(head: float, tail: float) -> dict[str, float]:
    """By how much heads underrate the best vectors. `head` and `tail` are the variances of their values and error."""
    # A head's values are stretched to the full code's variance, unless it is so weak that the gain was capped.
    held = head * max(1 - tail / (2 * head + 1e-30), 1 / MOST_HEAD_GAIN) ** 2
    full = max(held + tail - (head**0.5 - held**0.5) ** 2, head)
    # A multiple of what a vector along the query lacks, since only the score beyond chance is raised.
    gain = NEIGHBOUR_SLOPE * (full / ((head * held) ** 0.5 + 1e-30) - 1)
    return {
        "least_margin": BEST_DEVIATIONS * (full**0.5 - head**0.5) / (tail**0.5 + 1e-30),
        "neighbour_gain": min(max(gain, 0), MOST_NEIGHBOUR_GAIN),
    }


def head_order(head_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plane and the direction of each bit of a head."""
    planes, directions = np.nonzero(head_bits > np.arange(MOST_BITS)[:, None])
    return planes, directions


@dataclass(frozen=True, eq=False)
class TrellisCodec:
    space: Space
    trellis: Trellis
    head: int  # bytes, the side code among them
    tail: int
    head_values: np.ndarray  # (4 * codebooks,) float32: a head's bit adds this to its direction, or takes it off
    tail_variances: np.ndarray  # (directions,) float32: of what that leaves out
    fine_scale_bits: int
    fine_side_bits: int
    fine_scale_range: float = 0.0  # relative to the level

    def shape(self, side_bits: int) -> CodeShape:
        return CodeShape(self.head, self.tail)

    def fields(self) -> dict[str, Any]:
        count, directions = len(self.head_values), head_order(self.trellis.head_bits)[1]
        signs = (np.arange(WORDS) >> np.arange(count)[:, None] % 4 & 1) * 2 - 1
        words = (signs * self.head_values[:, None]).astype(np.float32)
        tail, head = self.tail_variances.sum(dtype=np.float64), np.square(self.head_values, dtype=np.float64).sum()
        return {
            "codebooks": Codebooks(words, count // 4).fields(),
            "sources": pointer(np.pad(directions, (0, count - len(directions))).astype(np.int32)),
            "trellis": self.trellis.fields,
            "tail_variances": pointer(self.tail_variances),
            "tail_share": tail / (tail + head + 1e-30),
            **_shortfalls(float(head), float(tail)),
            **{name: getattr(self, name) for name in ("fine_scale_bits", "fine_side_bits", "fine_scale_range")},
        }

    def settings(self) -> dict[str, Any]:
        sizes = {"head": self.head, "codebooks": len(self.head_values) // 4, "directions": self.space.decoder.rows}
        return {"codec": "trellis", **sizes}

    def contents(self) -> Contents:
        names = "head", "tail", "fine_scale_bits", "fine_side_bits", "fine_scale_range"
        values = {"codec": "trellis", "reach": self.trellis.reach} | {name: getattr(self, name) for name in names}
        arrays = {f"direction_{name}": getattr(self.trellis, name) for name in _DIRECTION_ARRAYS}
        return Contents(values, arrays | {"head_values": self.head_values, "tail_variances": self.tail_variances})

    @classmethod
    def load(cls, saved: Saved, space: Space) -> TrellisCodec:
        entry, rows, require = saved.entry, space.decoder.rows, saved.reader.require
        head, tail = checks.integer("head", entry["head"], 1, checks.MAX_D + 3), tail_size(saved)
        fine = [checks.integer(name, entry[name], 0, MOST_BITS) for name in ("fine_scale_bits", "fine_side_bits")]
        arrays = {name: saved.array(f"direction_{name}", dtype, rows) for name, dtype in _DIRECTION_ARRAYS.items()}
        reach = checks.real("reach", entry["reach"], 0, 1e6)
        trellis = Trellis(**arrays, reach=reach, first_tail_bit=8 * head + sum(fine))
        room = 8 * head - checks.one_of("side_bits", entry["side_bits"], (0, 4, 8))
        bits, head_bits = trellis.bits.astype(int), trellis.head_bits.astype(int)
        require(bits.min() >= 1 and bits.max() <= MOST_BITS and (head_bits <= bits).all(), "its bits are out of range")
        require((np.diff(bits) <= 0).all() and (np.diff(head_bits) <= 0).all(), "its directions are out of order")
        fits = room > 0 and head_bits.sum() <= room and (bits - head_bits).sum() + sum(fine) <= 8 * tail
        require(fits, "its bits do not fit its codes")
        is_curved = (trellis.bends >= 0) & (trellis.bends < LEVEL_UNIT - 1)
        tail_variances = saved.array("tail_variances", np.float32, rows)
        is_sound = is_curved & (trellis.gains > 0) & (trellis.weights >= 0) & (tail_variances >= 0)
        require(is_sound.all(), "its levels are out of range")
        scale_range = checks.real("fine_scale_range", entry["fine_scale_range"], 0, 1)
        head_values = saved.array("head_values", np.float32, room)
        return cls(space, trellis, head, tail, head_values, tail_variances, fine[0], fine[1], scale_range)
