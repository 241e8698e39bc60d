"""Matrices in the 16-bit form that the kernels multiply by."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .binding import aligned_empty, lib, pointer


@dataclass(frozen=True, eq=False)
class ShortMatrix:
    values: np.ndarray  # (panels, column pairs, 16, 2) int16
    scales: np.ndarray  # (panels * 16,) float32
    rows: int
    columns: int

    @staticmethod
    def packed_shape(rows: int, columns: int) -> tuple[int, int, int, int]:
        return -(-rows // lib.LOD_PANEL), -(-columns // 2), lib.LOD_PANEL, 2

    @classmethod
    def pack(cls, dense: np.ndarray) -> ShortMatrix:
        rows, columns = dense.shape
        shape = cls.packed_shape(rows, columns)
        values = aligned_empty(int(np.prod(shape)), np.int16).reshape(shape)
        scales = np.empty(shape[0] * lib.LOD_PANEL, np.float32)
        source = np.ascontiguousarray(dense, np.float32)
        lib.lod_pack_matrix(pointer(source), rows, columns, pointer(values), pointer(scales))
        return cls(values, scales, rows, columns)

    @cached_property
    def dense(self) -> np.ndarray:
        """(rows, columns) float32"""
        values = self.values.transpose(0, 2, 1, 3).reshape(len(self.scales), -1)
        return (values * self.scales[:, None])[: self.rows, : self.columns]

    def fields(self) -> dict[str, Any]:
        return {
            "values": pointer(self.values),
            "scales": pointer(self.scales),
            "rows": self.rows,
            "columns": self.columns,
        }
