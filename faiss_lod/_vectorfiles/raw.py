"""Matrices stored as plain rows: TEXMEX's .fvecs family and big-ann-benchmarks' .fbin family.

Rows are read, not mapped: pages of a mapped file stay resident, and count against a memory limit.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .base import VectorFile

VECS_TYPES = {".fvecs": "<f4", ".bvecs": "u1"}
BIN_TYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}


class RawFile(VectorFile):
    """A reader that takes its values straight from a stream of bytes."""

    def _values(self, stream: IO[bytes], offset: int, dtype: np.dtype, count: int) -> np.ndarray:
        stream.seek(offset)
        data = stream.read(count * dtype.itemsize)
        if len(data) != count * dtype.itemsize:
            raise self._error("it ends in the middle of its data; it is cut short or has changed")
        return np.frombuffer(data, dtype)

    def _header(self, layout: str) -> tuple[int, ...]:
        with self.path.open("rb") as stream:
            data = stream.read(struct.calcsize(layout))
        if len(data) < struct.calcsize(layout):
            raise self._error(f"its {len(data)} bytes are too few for a {self.path.suffix} file")
        return struct.unpack(layout, data)


class VecsFile(RawFile):
    """Each row is its dimension as int32, then its values."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        self._refuse_part(part)
        self._dtype = np.dtype(VECS_TYPES[path.suffix.lower()])
        (d,) = self._header("<i")
        size = path.stat().st_size
        self._row_bytes = 4 + d * self._dtype.itemsize
        if d < 1 or size % self._row_bytes:
            raise self._error(
                f"it declares d={d}, but its {size} bytes are not whole rows of that length; it is cut "
                f"short or is not a {path.suffix} file"
            )
        self._set_shape((size // self._row_bytes, d), self._dtype)

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        record = np.dtype([("d", "<i4"), ("values", self._dtype, (self.d,))])
        with self.path.open("rb") as stream:
            for first, last in self._spans(start, stop):
                rows = self._values(stream, first * self._row_bytes, record, last - first)
                wrong = np.flatnonzero(rows["d"] != self.d)
                if len(wrong):
                    raise self._error(
                        f"row {first + wrong[0]} declares d={rows['d'][wrong[0]]} and row 0 d={self.d}; it "
                        f"is damaged or is not a {self.path.suffix} file"
                    )
                yield rows["values"]


class BinFile(RawFile):
    """The count and the dimension as uint32, then all values."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        self._refuse_part(part)
        self._dtype = np.dtype(BIN_TYPES[path.suffix.lower()])
        count, d = self._header("<II")
        size, expected = path.stat().st_size, 8 + count * d * self._dtype.itemsize
        if size != expected:
            raise self._error(
                f"its header declares {count} vectors of d={d}, which take {expected} bytes, but it has "
                f"{size}; if it was cut on purpose, correct the count in its first four bytes"
            )
        self._set_shape((count, d), self._dtype)

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self.path.open("rb") as stream:
            for first, last in self._spans(start, stop):
                offset = 8 + first * self.d * self._dtype.itemsize
                yield self._values(stream, offset, self._dtype, (last - first) * self.d).reshape(-1, self.d)
