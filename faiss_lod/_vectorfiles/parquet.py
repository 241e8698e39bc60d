"""Parquet files with a column of lists."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .base import VectorFile


def _as_lists(column: Any) -> Any:
    """A tensor column is stored as one of lists."""
    return getattr(column, "storage", column)


class ParquetFile(VectorFile):
    """The list column named, or the only one. A range of rows costs the row groups that it touches."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        with self._open() as file:
            names = [field.name for field in file.schema_arrow if self._is_number_list(field.type)]
            self._column = self._choose(part, names, None, "column of number lists")
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            self._group_starts = np.cumsum([0, *sizes])
            if sum(sizes) == 0:
                raise self._error("it has no rows")
            first = _as_lists(next(file.iter_batches(1, columns=[self._column])).column(0))[0].as_py()
        if not first:
            raise self._error(f"row 0 of {self._column!r} holds no vector; remove or fill that row")
        self._set_shape((sum(sizes), len(first)), np.dtype(np.float32))

    def _runs(self, rows: np.ndarray) -> list[tuple[int, int]]:
        # A row group can only be decoded from its start, so each is visited once.
        runs = np.split(rows, np.searchsorted(rows, self._group_starts))
        return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        low, high = np.searchsorted(self._group_starts, [start, stop - 1], side="right") - 1
        row = int(self._group_starts[low])
        with self._open() as file:
            for group in range(low, high + 1):
                for batch in file.iter_batches(self._block_rows, [group], [self._column], use_threads=False):
                    first, last = max(start, row), min(stop, row + len(batch))
                    if first < last:
                        yield self._matrix(_as_lists(batch.column(0)).slice(first - row, last - first), first)
                    row += len(batch)
                    if row >= stop:
                        return

    def _matrix(self, lists: Any, first: int) -> np.ndarray:
        compute = self._import("pyarrow.compute", "parquet")
        lengths = compute.list_value_length(lists).fill_null(0).to_numpy()
        wrong = np.flatnonzero(lengths != self.d)
        if len(wrong):
            raise self._error(
                f"row {first + wrong[0]} of {self._column!r} holds {lengths[wrong[0]]} values and row 0 "
                f"holds {self.d}; remove or repair that row"
            )
        # A null inside a list becomes NaN, which the caller reports with its row.
        return lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, self.d)

    def _is_number_list(self, kind: Any) -> bool:
        types = self._import("pyarrow", "parquet").types
        kind = getattr(kind, "storage_type", kind)
        is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
        return is_list and (types.is_floating(kind.value_type) or types.is_integer(kind.value_type))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        arrow, parquet = self._import("pyarrow", "parquet"), self._import("pyarrow.parquet", "parquet")
        # Without a buffer size, pyarrow reads a row group's whole column at once.
        with (
            self._reading("a Parquet file", OSError, UnicodeError, arrow.ArrowException),
            self.path.open("rb") as stream,
            parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as file,
        ):
            yield file
