"""What every reader offers, built on one method that yields rows as the file stores them."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

_BLOCK_BYTES = 8 << 20
# Reading through a gap this small is cheaper than another request.
_GAP_BYTES = 256 << 10


class VectorFileError(ValueError):
    """A file cannot be read as vectors. The message names the file, the place and the cause."""


class VectorFile(ABC):
    """A matrix of `count` rows and `d` columns on disk. Every read gives finite, C-ordered float32.

    It holds no open handle, so it can be pickled, sent to a worker and read by several threads.
    """

    d: int
    _count: int
    #: Whether a range of rows can be read without passing over the rows before it.
    random_access = True
    #: The distance that the file declares, in its own words ("angular", "euclidean"), if any.
    distance: str | None = None
    #: What was skipped or chosen in reading the file, for showing to the user.
    notes: tuple[str, ...] = ()

    def __init__(self, path: Path, part: str | None) -> None:
        self.name = str(path) if part is None else f"{path}:{part}"
        self.path = path.absolute()
        self._given_path = path

    @property
    def count(self) -> int:
        """The number of vectors. A text file is read through once to find it."""
        return self._count

    def queries(self) -> "VectorFile | None":
        """The queries stored beside the vectors (`xq` of an .npz file, `test` of HDF5), if any."""
        return None

    def chunks(self, rows: int | None = None) -> Iterator[np.ndarray]:
        """Yield the file in order, in arrays of (rows, d); the last may be shorter. About 8 MB by default."""
        if rows is None:
            rows = self._block_rows
        if rows < 1:
            raise ValueError(f"rows must be at least 1, got {rows}")
        return self._rechunk(0, self.count, rows)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows `start` up to `stop`, of shape (stop - start, d)."""
        if stop is None:
            stop = self.count
        if not 0 <= start <= stop <= self.count:
            raise IndexError(f"{self.name} has rows 0 to {self.count}, got start={start} and stop={stop}")
        if start == stop:
            return np.empty((0, self.d), np.float32)
        (whole,) = self._rechunk(start, stop, stop - start)
        return whole

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` distinct rows drawn evenly from the whole file (all, if it has no more), in file order.

        The rows depend on `count`, `n` and `seed`, not on the format. Memory is that of the result.
        """
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}")
        if n >= self.count:
            return self.read()
        return self._take(np.sort(np.random.default_rng(seed).choice(self.count, n, replace=False)))

    @abstractmethod
    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield rows `start` up to `stop` in their stored type, at most `_block_rows` at a time."""

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_BYTES // (4 * self.d))

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        for first in range(start, stop, self._block_rows):
            yield first, min(first + self._block_rows, stop)

    def _take(self, rows: np.ndarray) -> np.ndarray:
        """The rows with these ascending numbers."""
        out = np.empty((len(rows), self.d), np.float32)
        for start, stop in self._runs(rows):
            for first, block in self._checked_blocks(start, stop):
                low, high = np.searchsorted(rows, [first, first + len(block)])
                out[low:high] = block[rows[low:high] - first]
        return out

    def _runs(self, rows: np.ndarray) -> list[tuple[int, int]]:
        """Ranges that cover `rows` and jump the wide gaps, where the format can jump."""
        if not self.random_access:
            return [(0, int(rows[-1]) + 1)]
        breaks = np.flatnonzero(np.diff(rows) > 1 + _GAP_BYTES // (4 * self.d)) + 1
        return [(int(run[0]), int(run[-1]) + 1) for run in np.split(rows, breaks)]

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
        for stored in self._blocks(start, stop):
            with np.errstate(over="ignore", invalid="ignore"):
                block = stored.astype(np.float32, copy=False)
            finite = np.isfinite(block)
            if not finite.all():
                row, column = np.argwhere(~finite)[0]
                raise self._error(
                    f"row {start + row} (counting from 0) holds {stored[row, column]}, which is not a "
                    "finite float32; remove or repair that row"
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
            raise self._error(f"its shape is {tuple(shape)}, so it holds no vectors")
        self._count, self.d = int(shape[0]), int(shape[1])

    def _choose(self, part: str | None, names: Sequence[str], usual: str | None, kind: str) -> str:
        """Which of a container's `names` holds the vectors: the one asked for, the usual, or the only."""
        if not names:
            raise self._error(f"it holds no {kind}; save the vectors as one")
        if part is not None:
            if part not in names:
                raise self._error(f"it has no {kind} named {part!r}; choose from {', '.join(names)}")
            return part
        if usual is not None and usual in names:
            return usual
        if len(names) > 1:
            raise self._error(
                f"more than one {kind} could be the vectors ({', '.join(names)}); name one, as in "
                f"{self.name}:{names[0]}"
            )
        self.notes += (f"read {names[0]!r}, its only {kind}",)
        return names[0]

    def _sibling(self, part: str) -> "VectorFile":
        """Another matrix of the same file, named as the user named this one."""
        other = type(self)(self.path, part)
        other.name = f"{self._given_path}:{part}"
        return other

    def _refuse_part(self, part: str | None) -> None:
        if part is not None:
            raise self._error(f"a {self.path.suffix} file holds one matrix; leave out ':{part}'")

    def _import(self, module: str, extra: str) -> ModuleType:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise self._error(f"reading it needs {module} ({error}); run: pip install 'faiss-lod[{extra}]'") from error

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
