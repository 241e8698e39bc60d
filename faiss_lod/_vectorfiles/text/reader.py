"""Stream a text file's vectors under the layout that its first lines show."""

import re
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ..base import VectorFile
from . import cells
from .headings import holds_data
from .layout import detect_layout
from .rows import Row, TextError, read_lines, split_rows

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".vec")

_SUMMARY = re.compile("total|sum|gesamt|mean|average", re.IGNORECASE)
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 400_000


class TextFile(VectorFile):
    random_access = False

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        with self._explaining():
            lines, whole = self._first_lines()
            self._layout, notes = detect_layout(lines, whole, part, str(path))
            self.notes = tuple(notes)
            first = list(islice(self._vector_rows(), len(lines)))
            if not first:
                raise TextError("it holds no vectors")
            self.d = len(first[0].cells)
            self._decimal_comma = cells.uses_decimal_comma(first, self._layout.delimiter)

    @property
    def count(self) -> int:
        return self._counted

    @cached_property
    def _counted(self) -> int:
        with self._explaining():
            ((count, last),) = deque(enumerate(self._rows(), 1), maxlen=1)
            if self._layout.declared and self._layout.declared[1] != count:
                line, declared = self._layout.declared
                raise TextError(
                    f"line {line} declares {declared} vectors, but {count} follow; if the file was cut on "
                    "purpose, correct or remove that line"
                )
            self._refuse_summary(last, count)
        return count

    def _refuse_summary(self, last: Row, count: int) -> None:
        """A spreadsheet's last row may total the others. "total" is also a word, so the numbers decide."""
        if count < 3 or not any(_SUMMARY.search(cell) or not cell.strip() for cell in last.cells):
            return
        summary = cells.parse(self._layout.values(last), self._decimal_comma)
        total = sum(block.sum(axis=0, dtype=np.float64) for block in self._blocks(0, count - 1))
        for figure in (total, total / (count - 1)):
            if summary.any() and np.abs(summary - figure).max() <= 1e-3 * np.abs(summary).max():
                raise TextError(f"line {last.line} is the total or the mean of the rows above it; remove it")

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self._explaining():
            rows = islice(self._vector_rows(), start, stop)
            for first, last in self._spans(start, stop):
                yield self._parse(rows, last - first)

    def _take(self, rows: np.ndarray) -> np.ndarray:
        # Converting numbers is most of the cost, so only the wanted rows are converted.
        wanted = set(rows.tolist())
        with self._explaining():
            return self._parse((row for i, row in enumerate(self._vector_rows()) if i in wanted), len(rows))

    def _parse(self, rows: Iterator[Row], count: int) -> np.ndarray:
        block = np.empty((count, self.d), np.float32)
        for i in range(count):
            row = next(rows, None)
            if row is None:
                raise TextError("it became shorter while it was being read")
            block[i] = cells.parse(row, self._decimal_comma)
        return block

    def _rows(self) -> Iterator[Row]:
        """Yield each row that stands for a vector, labels and all."""
        layout = self._layout
        for row in split_rows(read_lines(self.path), layout.delimiter, layout.quoted):
            # Files that were joined repeat their header.
            if row.line >= layout.first_line and row.cells != layout.header and not self._is_comment(row):
                layout.check_width(row)
                yield row

    def _vector_rows(self) -> Iterator[Row]:
        """Yield the cells of each vector, all of one length."""
        d = None
        for row in self._rows():
            values = self._layout.values(row)
            if d is None and self._layout.packed and not any(map(cells.is_value, values.cells)):
                raise TextError(f"line {row.line} holds no list of values; repair or remove the line")
            d = d or len(values.cells)
            if len(values.cells) != d:
                raise TextError(
                    f"line {row.line} holds a list of {len(values.cells)} values where the first has {d}; "
                    "repair or remove the line"
                )
            yield values

    def _is_comment(self, row: Row) -> bool:
        # A label may start with "#" too; numbers after it tell the two apart.
        return row.is_comment and (self._layout.span.start == 0 or not holds_data(row))

    def _first_lines(self) -> tuple[list[str], bool]:
        """Enough lines to show the layout, and whether they are the whole file."""
        lines: list[str] = []
        filled = characters = 0
        for line in read_lines(self.path):
            if filled >= _SAMPLE_LINES or (filled >= 30 and characters >= _SAMPLE_CHARACTERS):
                return lines, False
            lines.append(line)
            filled += bool(line.strip(" \t\n,;")) and not line.startswith("#")
            characters += len(line)
        return lines, True

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            with self._reading("a text file", OSError, EOFError, zlib.error):
                yield
        except TextError as error:
            raise self._error(str(error)) from None
