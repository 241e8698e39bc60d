"""The lists' centres, and the search for a vector's best ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._native.binding import pointer, struct
from .._native.matrix import ShortMatrix
from .._native.search import route
from .._storage.parts import Contents, Saved
from .._support import checks

FARTHEST = 2.0**40  # in internal units; squares of more would near float32's limit
ROUTINGS = ("centre", "direction", "spread")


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

    @cached_property
    def struct(self) -> Any:
        return struct("lod_partition", self.fields)

    def route(self, x: np.ndarray, nprobe: int, *, is_l2: bool) -> np.ndarray:
        """The best lists of each row of x, best first: (n, nprobe) int64."""
        return route(self.struct, x, nprobe, is_l2)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return self.route(x, 1, is_l2=True)[:, 0].astype(np.int32)

    def contents(self) -> Contents:
        return Contents({"unit": self.unit}, {n: getattr(self, n) for n in ("origin", "centres", "gains", "spreads")})

    @classmethod
    def load(cls, saved: Saved, d: int, nlist: int) -> Partition:
        unit = checks.real("unit", saved.entry["unit"], 2.0**-120, 2.0**120)
        origin, centres = saved.array("origin", np.float32, d), saved.array("centres", np.float32, nlist, d)
        is_sound = math.frexp(unit)[0] == 0.5 and np.abs(centres).max() < 2.0**50
        saved.reader.require(is_sound, "its centres are out of range")
        return cls(origin, unit, centres, *(saved.optional(name, np.float32, nlist) for name in ("gains", "spreads")))
