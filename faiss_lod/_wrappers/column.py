"""One row for each vector, kept where FAISS code expects it: in a C++ vector."""

from __future__ import annotations

from typing import Any

import faiss
import numpy as np

from .._checks import spans
from .._native.binding import prefer_huge_pages

_LARGE_GROWTH = 4 << 20  # bytes


class Column:
    """Rows of a mapped file stay there, and are copied to the vector only if a caller asks for it."""

    def __init__(self, vector: Any, dtype: Any, width: int = 1) -> None:
        self._vector, self._dtype, self.width = vector, np.dtype(dtype), width
        self.mapped: np.ndarray | None = None

    def __len__(self) -> int:
        return self._vector.size() // self.width if self.mapped is None else len(self.mapped)

    def address(self) -> int:
        return int(self._vector.data() or 0) if self.mapped is None else self.mapped.ctypes.data

    def rows(self) -> np.ndarray:
        """A view, (n, width), that the next resize outdates."""
        return self._own_rows() if self.mapped is None else self.mapped

    def _own_rows(self) -> np.ndarray:
        count = self._vector.size() // self.width
        flat = faiss.rev_swig_ptr(self._vector.data(), count * self.width) if count else np.empty(0, self._dtype)
        return flat.reshape(count, self.width)

    def vector(self) -> Any:
        if self.mapped is not None and not self._vector.size():
            self._vector.resize(self.mapped.size)
            self._own_rows()[:] = self.mapped
        return self._vector

    def resize(self, count: int) -> None:
        before, size = self._vector.size(), count * self.width
        self._vector.resize(size)
        if (size - before) * self._dtype.itemsize >= _LARGE_GROWTH:  # re-ranking reads rows at random
            prefer_huge_pages(self.address(), size * self._dtype.itemsize)

    def append(self, rows: np.ndarray) -> None:
        start = len(self)
        self.resize(start + len(rows))
        self.rows()[start:] = rows.reshape(len(rows), self.width)

    def delete(self, positions: np.ndarray) -> None:
        """Closes up the rows, in place. `positions` is ascending and not empty."""
        rows, first = self.rows(), int(positions[0])
        kept = first
        for span in spans(len(rows) - first, rows[0].nbytes):
            start, stop = span.start + first, span.stop + first
            doomed = positions[slice(*np.searchsorted(positions, (start, stop)))]
            staying = np.delete(rows[start:stop], doomed - start, axis=0)
            rows[kept : kept + len(staying)] = staying
            kept += len(staying)
        self.resize(kept)
