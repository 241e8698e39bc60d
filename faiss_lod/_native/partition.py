"""The lists' centres, and the search for a vector's best ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support.threads import spread
from .binding import ffi, kernel_table, lib, pointer, slowdown, succeed
from .matrix import ShortMatrix


@dataclass(frozen=True, eq=False)
class Partition:
    """Everything below the index works on (x - origin) * unit. Centring keeps a large offset from
    drowning float32, and the unit, a power of two, keeps squares from overflowing."""

    origin: np.ndarray  # (d,) float32
    unit: float
    centres: np.ndarray  # (nlist, d) float32, internal
    gains: np.ndarray | None = None  # (nlist,) float32; inner-product routing ranks gain * q·c
    spreads: np.ndarray | None = None  # (nlist,) float32; and adds ‖q‖ * spread

    def internal(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) * np.float32(self.unit)

    def external(self, x: np.ndarray) -> np.ndarray:
        return x * np.float32(1 / self.unit) + self.origin

    def uncentred(self) -> np.ndarray:
        """The centres about the true zero, still in internal units: (nlist, d) float64."""
        return self.centres + self.origin.astype(np.float64) * self.unit

    def routing_vectors(self) -> np.ndarray:
        """What a FAISS quantizer holds in order to probe as we do, the spreads aside."""
        vectors = self.external(self.centres)
        return vectors if self.gains is None else vectors * self.gains[:, None]

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The C struct's members. They keep the arrays that they point to alive."""
        squares = np.einsum("ij,ij->i", self.centres, self.centres, dtype=np.float64)
        return {
            "d": len(self.origin),
            "nlist": len(self.centres),
            "unit": self.unit,
            "origin": pointer(self.origin),
            "centres": pointer(self.centres),
            "half_norms": pointer((squares / 2).astype(np.float32)),
            "gains": pointer(self.gains),
            "spreads": pointer(self.spreads),
            "largest_norm": np.sqrt(squares.max()),
            "largest_gain": 1 if self.gains is None else self.gains.max(),
            "packed": ShortMatrix.pack(self.centres).fields(),
        }

    def route(self, x: np.ndarray, nprobe: int, *, is_l2: bool) -> np.ndarray:
        """The best lists of each row of x, best first: (n, nprobe) int64."""
        lists = np.empty((len(x), nprobe), np.int64)
        struct, kernel = ffi.new("lod_partition *", self.fields), kernel_table()

        def work(rows: slice) -> None:
            out = lists[rows]
            succeed(lib.lod_route(kernel, struct, is_l2, pointer(x[rows]), len(out), nprobe, pointer(out)))

        spread(work, len(x), (2e-7 + self.centres.size * 2e-11 + nprobe * 1e-7) * slowdown())
        return lists

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self.route(x, 1, is_l2=True)[:, 0].astype(np.int32)
