"""All that training fixes, and the way from vectors to records and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._native.binding import pointer, struct
from .._native.lists import OUTLIER, CodeShape, Lists, Records
from .._native.model import LEVELS, quantize
from .._native.search import Searcher
from .._routing.partition import FARTHEST, Partition
from .._storage.container import Reader, Writer
from .._storage.parts import Contents, Saved
from .._support import checks
from .._support.checks import spans
from .._support.errors import BadArgument
from . import scale, side
from .codec import Codec
from .product.codec import ProductCodec
from .standalone import from_bfloat16, outlier_values, to_bfloat16

_FLAGS = ("is_scaled", "keeps_outliers", "fine_tables", "local_tables")


@dataclass(frozen=True, eq=False)
class Model:
    """csrc/lod.h and docs/format.md describe the members."""

    partition: Partition
    codec: Codec
    axes: np.ndarray | None  # w: (nlist, d) float16
    directions: np.ndarray | None  # v: the same; None for the centres' own
    levels: np.ndarray  # (nlist, 16) float32, descending
    sides: np.ndarray  # (3, nlist) float32: each list's low, step and tilt
    side_bits: int
    is_l2: bool
    is_scaled: bool
    keeps_outliers: bool
    fine_tables: bool
    local_tables: bool

    @cached_property
    def shape(self) -> CodeShape:
        return self.codec.shape(self.side_bits)

    @property
    def code_size(self) -> int:
        return self.shape.size

    def settings(self) -> dict[str, Any]:
        return self.codec.settings()

    @cached_property
    def _fields(self) -> dict[str, Any]:
        flags = ("code_size", "side_bits", "is_l2", "is_scaled", "fine_tables", "local_tables")
        return {
            "partition": self.partition.fields,
            **self.codec.fields(),
            **{name: pointer(getattr(self, name)) for name in ("axes", "directions", "levels")},
            **dict(zip(("side_lows", "side_steps", "side_tilts"), map(pointer, self.sides), strict=True)),
            **{name: getattr(self, name) for name in flags},
        }

    @cached_property
    def struct(self) -> Any:
        return struct("lod_model", self._fields)

    def searcher(self, lists: Lists) -> Searcher:
        return Searcher(self.struct, lists, self)

    def check_reach(self, x: np.ndarray, first_row: int) -> None:
        reach = FARTHEST / self.partition.unit + float(np.abs(self.partition.origin).max())
        if len(x) and max(float(x.max()), -float(x.min())) > reach:
            row = int(np.abs(x).max(1).argmax())
            raise BadArgument(
                f"x row {first_row + row} holds {np.abs(x[row]).max():g}, over 1e12 times the spread of the training "
                "vectors; train on vectors of this size"
            )

    def encode(self, x: np.ndarray, lists: np.ndarray, ids: np.ndarray) -> Records:
        codes, (scales, along, leak) = quantize(self.struct, x, lists)
        levels = self.levels[lists]
        chosen = scale.nearest_levels(scales, levels)
        is_outlier = scale.is_far_from_levels(scales, levels)
        if self.side_bits:
            rounded = levels[np.arange(len(x)), chosen]
            wanted = side.unclipped_codes(along - rounded * leak, rounded, self.sides[:, lists])
            side_codes = np.minimum(np.maximum(wanted, 0), 2**self.side_bits - 1)
            # The width of a 4-bit code's half step, whatever the bits: an error that is not worth four bytes.
            is_outlier |= np.abs(wanted - side_codes) > (2**self.side_bits - 1) // 64
            codes[:, -1] |= side_codes.astype(np.uint8) << (8 - self.side_bits)

        tags = chosen.astype(np.uint32)
        if self.keeps_outliers and is_outlier.any():
            own_scales = to_bfloat16(scales[is_outlier])
            own_sides = to_bfloat16(along[is_outlier] - from_bfloat16(own_scales) * leak[is_outlier])
            tags[is_outlier] = OUTLIER | own_scales << np.uint32(16) | own_sides
        return Records(lists, tags, codes, ids)

    def scales_and_sides(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """λ̂ and ẑ of each record."""
        scales = self.levels[records.lists, records.tags % LEVELS]
        side_codes = records.codes[:, -1].astype(np.int16) >> (8 - self.side_bits)
        sides = side.side_values(side_codes, scales, self.sides[:, records.lists])
        is_outlier = records.tags >= OUTLIER
        scales[is_outlier], sides[is_outlier] = outlier_values(records.tags[is_outlier])
        return scales, sides

    def decode(self, records: Records) -> np.ndarray:
        """c + λ̂ p + ẑ w, as (n, d) float32."""
        scales, sides = self.scales_and_sides(records)
        out = np.empty((len(scales), len(self.partition.origin)), np.float32)
        for rows in spans(len(out), 16 * len(self.partition.origin)):
            lists = records.lists[rows]
            p = self.codec.decode(records.codes[rows])
            x = self.partition.centres[lists] + scales[rows, None] * p
            if self.axes is not None:
                x += sides[rows, None] * self.axes[lists]
            out[rows] = self.partition.external(x)
        return out

    def _contents(self) -> Contents:
        partition, codec = self.partition.contents(), self.codec.contents()
        values = {"side_bits": self.side_bits} | {name: bool(getattr(self, name)) for name in _FLAGS}
        arrays = {name: getattr(self, name) for name in ("axes", "directions", "levels", "sides")}
        return Contents(partition.values | codec.values | values, partition.arrays | arrays | codec.arrays)

    def fingerprint(self) -> tuple[bool, str]:
        """Equal for two models exactly when a code means the same under both."""
        return self.is_l2, self._contents().digest()

    def save(self, writer: Writer) -> dict[str, Any]:
        return self._contents().write(writer)

    @classmethod
    def load(cls, reader: Reader, entry: dict[str, Any], d: int, nlist: int, is_l2: bool) -> Model:
        saved = Saved(reader, entry)
        model = cls(
            partition=Partition.load(saved, d, nlist),
            codec=ProductCodec.load(saved, d),
            axes=saved.optional("axes", np.float16, nlist, d),
            directions=saved.optional("directions", np.float16, nlist, d),
            levels=saved.array("levels", np.float32, nlist, LEVELS),
            sides=saved.array("sides", np.float32, 3, nlist),
            side_bits=checks.one_of("side_bits", entry["side_bits"], (0, 4, 8)),
            is_l2=is_l2,
            **{name: checks.one_of(name, entry[name], (True, False)) for name in _FLAGS},
        )
        reader.require((model.sides[1] > 0).all() and (model.levels >= 0).all(), "its quantizers are out of range")
        reader.require((np.diff(model.levels) <= 0).all(), "its scale levels are out of order")
        reader.require(model.axes is None if is_l2 else not model.local_tables, "its model is for the other metric")
        return model
