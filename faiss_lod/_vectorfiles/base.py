"""What every reader offers, built on one method that yields rows as the file stores them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from .errors import NoVectors, VectorFileError, import_extra
from .sources import Source

_BLOCK_BYTES = 8 << 20
#: Ids are yielded this many at a time, or fewer.
ID_ROWS = 1 << 12


@dataclass(frozen=True)
class Request:
    """What the user said about a file."""

    #: The array, the column or the columns that hold the vectors.
    part: str | None = None
    #: The array or the column that holds the ids.
    ids: str | None = None
    format: str | None = None
    encoding: str | None = None
    #: Whether a flat array is one vector, as a query may be.
    may_be_one: bool = False


class VectorFile(ABC):
    """A matrix of `count` rows and `d` columns on disk. Every read gives finite, C-ordered float32.

    It holds no open handle, so it can be pickled, sent to a worker and read by several threads.
    """

    d: int
    _count: int
    #: The distance that the file declares, in its own words ("angular", "euclidean"), if any.
    distance: str | None = None
    #: What was skipped or chosen in reading the file, for showing to the user. Counting may add more.
    notes: tuple[str, ...] = ()
    #: The names of the columns that were taken for the vector, where they have any.
    columns: tuple[str, ...] = ()
    #: Whether its `ids` are the words of a word-vector file, which nobody had to ask for.
    has_words = False
    #: Whether the format tells the number 7 from the text "7".
    has_typed_ids = True

    def __init__(self, source: Source, request: Request) -> None:
        self.name = source.name if request.part is None else f"{source.name}:{request.part}"
        self.source, self.request = source, request

    @property
    def count(self) -> int:
        """The number of vectors. A format that does not state it is read through once."""
        return self._count

    @property
    def random_access(self) -> bool:
        return self.starts is None

    @property
    def parts(self) -> Sequence["VectorFile"]:
        """The files that it is made of, in order."""
        return (self,)

    @property
    def starts(self) -> Sequence[int] | None:
        """The rows at which a read can begin without passing over earlier ones. None stands for all."""
        return None if self.source.jumps else (0,)

    def queries(self) -> "VectorFile | None":
        """The queries stored beside the vectors (`xq` of an .npz file, `test` of HDF5), if any."""
        return None

    def place(self, row: int) -> str:
        """Where the user will find this row."""
        return f"row {row} (counting from 0)"

    def require_row_numbers(self) -> None:  # noqa: B027
        """Fails if a row without a vector was passed over, so that row numbers would not be the file's own."""

    def chunks(self, rows: int | None = None, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Yield the file in order, in arrays of (rows, d); the last may be shorter. About 8 MB by default."""
        if rows is None:
            rows = self._block_rows
        if rows < 1:
            raise ValueError(f"rows must be at least 1, got {rows}")
        stop = self._checked_stop(start, stop)
        return self._rechunk(start, stop, rows) if start < stop else iter(())

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows `start` up to `stop`, of shape (stop - start, d)."""
        stop = self._checked_stop(start, stop)
        if start == stop:
            return np.empty((0, self.d), np.float32)
        (whole,) = self._rechunk(start, stop, stop - start)
        return whole

    def ids(self, start: int, stop: int) -> Iterator[Sequence[Any] | np.ndarray]:
        """Yield the ids of these rows as the file holds them, some at a time. A missing one is None."""
        raise self._error("it holds vectors alone, with no ids")

    def sample_rows(self, n: int, seed: int = 0) -> np.ndarray:
        """The ascending numbers of `n` rows drawn evenly from the whole file (all, if it has no more).
        They depend on `count`, `n` and `seed`, not on the format."""
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}")
        if n >= self.count:
            return np.arange(self.count)
        return np.sort(np.random.default_rng(seed).choice(self.count, n, replace=False))

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """The vectors of `sample_rows`. Memory is that of the result."""
        return self.read() if n >= self.count else self.take(self.sample_rows(n, seed))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The rows with these ascending numbers, in at most one pass."""
        out = np.empty((len(rows), self.d), np.float32)
        for start, stop in self._runs(rows):
            for first, block in self._checked_blocks(start, stop):
                low, high = np.searchsorted(rows, [first, first + len(block)])
                out[low:high] = block[rows[low:high] - first]
        return out

    @abstractmethod
    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield rows `start` up to `stop` unchecked and in their stored type, about 8 MB at a time."""

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_BYTES // (4 * self.d))

    def _checked_stop(self, start: int, stop: int | None) -> int:
        stop = self.count if stop is None else stop
        if not 0 <= start <= stop <= self.count:
            raise IndexError(f"{self.name} has rows 0 to {self.count}, got start={start} and stop={stop}")
        return stop

    def _spans(self, start: int, stop: int, rows: int | None = None) -> Iterator[tuple[int, int]]:
        rows = rows or self._block_rows
        for first in range(start, stop, rows):
            yield first, min(first + rows, stop)

    def _runs(self, rows: np.ndarray) -> list[tuple[int, int]]:
        """Ranges that cover `rows` and jump the wide gaps, where the format can jump."""
        if self.starts is None:
            breaks = np.flatnonzero(np.diff(rows) > 1 + self.source.gap_bytes // (4 * self.d)) + 1
        else:
            breaks = np.flatnonzero(np.diff(np.searchsorted(self.starts, rows, side="right")) > 1) + 1
        return [(int(run[0]), int(run[-1]) + 1) for run in np.split(rows, breaks) if len(run)]

    def _rechunk(self, start: int, stop: int, rows: int) -> Iterator[np.ndarray]:
        filled = 0
        for first, block in self._checked_blocks(start, stop):
            used = 0
            while used < len(block):
                if filled == 0:
                    chunk = np.empty((min(rows, stop - first - used), self.d), np.float32)
                step = min(len(chunk) - filled, len(block) - used)
                chunk[filled : filled + step] = block[used : used + step]
                filled, used = filled + step, used + step
                if filled == len(chunk):
                    yield chunk
                    filled = 0

    def _checked_blocks(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each block's first row number and its rows as finite float32."""
        for stored in self.blocks(start, stop):
            with np.errstate(over="ignore", invalid="ignore"):
                block = stored.astype(np.float32, copy=False)
            finite = np.isfinite(block)
            if not finite.all():
                row, column = np.argwhere(~finite)[0]
                raise self._error(
                    f"{self.place(start + int(row))} holds {stored[row, column]}, which is not a finite float32; "
                    "remove or repair that row"
                )
            yield start, block
            start += len(block)
        if start != stop:
            raise self._error(f"it ends after {start} rows, not {stop}; it is cut short or has changed")

    def _set_shape(self, shape: Sequence[int], dtype: np.dtype) -> None:
        if dtype.kind not in "fiub":
            raise self._error(f"it holds {dtype} values; save the vectors as one array of real numbers")
        if len(shape) != 2:
            raise self._error(f"its shape is {tuple(shape)}; save a matrix with one vector in each row")
        if min(shape) < 1:
            raise NoVectors(f"{self.name}: its shape is {tuple(shape)}, so it holds no vectors")
        self._count, self.d = int(shape[0]), int(shape[1])

    def _import(self, module: str, extra: str) -> ModuleType:
        return import_extra(module, extra, self.name)

    @contextmanager
    def _reading(self, kind: str, *failures: type[Exception]) -> Iterator[None]:
        """Turn a library's `failures` into an error that names the file."""
        try:
            yield
        except (VectorFileError, PermissionError, MemoryError):
            raise
        except failures as error:
            raise self._error(f"it is damaged or is not {kind} ({error})") from error

    def _error(self, problem: str) -> VectorFileError:
        return VectorFileError(f"{self.name}: {problem}")


def reading_notes(*files: VectorFile | None) -> list[str]:
    """What the readers skipped or chose, so that nothing is misread unseen."""
    return [f"{file.name}: {note}" for file in files if file is not None for note in file.notes]
