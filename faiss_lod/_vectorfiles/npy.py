"""NumPy's .npy and .npz files. NumPy parses the headers; nothing is ever unpickled."""

import shutil
import struct
import tempfile
import tokenize
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from .base import VectorFile
from .raw import RawFile

_HEADER_FAILURES = (ValueError, TypeError, SyntaxError, tokenize.TokenError)
# zipfile raises RuntimeError for an encrypted member or an unknown compression.
_ZIP_FAILURES = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, *_HEADER_FAILURES)


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy_format.read_magic(stream) == (1, 0):
        return npy_format.read_array_header_1_0(stream)
    return npy_format.read_array_header_2_0(stream)


class _ArrayFile(RawFile):
    """One array in NumPy's format, in row or column order."""

    def _describe(self, stream: IO[bytes], size: int) -> None:
        shape, self._by_column, self._dtype = _read_header(stream)
        self._set_shape(shape, self._dtype)
        self._header_bytes = stream.tell()
        expected = self._header_bytes + self.count * self.d * self._dtype.itemsize
        if size != expected:
            cause = "it is cut short" if size < expected else "save the vectors with one call of numpy.save"
            raise self._error(f"an array of shape {shape} takes {expected} bytes, but it has {size}; {cause}")

    def _runs(self, rows: np.ndarray) -> list[tuple[int, int]]:
        # In column order a single row costs d reads, so one pass is cheaper than jumping.
        return [(0, int(rows[-1]) + 1)] if self._by_column else super()._runs(rows)

    def _array_blocks(self, stream: IO[bytes], origin: int, start: int, stop: int) -> Iterator[np.ndarray]:
        def values(position: int, count: int) -> np.ndarray:
            offset = origin + self._header_bytes + position * self._dtype.itemsize
            return self._values(stream, offset, self._dtype, count)

        for first, last in self._spans(start, stop):
            if self._by_column:
                yield np.stack([values(j * self.count + first, last - first) for j in range(self.d)]).T
            else:
                yield values(first * self.d, (last - first) * self.d).reshape(-1, self.d)


class NpyFile(_ArrayFile):
    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        self._refuse_part(part)
        with path.open("rb") as stream, self._reading("a .npy file", *_HEADER_FAILURES):
            self._describe(stream, path.stat().st_size)

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self.path.open("rb") as stream:
            yield from self._array_blocks(stream, 0, start, stop)


class NpzFile(_ArrayFile):
    """The array `xb`, the one named, or the only matrix; `xq` holds queries."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        with self._archive() as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
            matrices = [name for name in names if name in (part, "xb") or _is_matrix(archive, name)]
            chosen = self._choose(part, matrices, "xb", "matrix")
            self._has_queries = chosen == "xb" and "xq" in names
            self._member = f"{chosen}.npy"
            entry = archive.getinfo(self._member)
            with archive.open(entry) as stream:
                self._describe(stream, entry.file_size)
            self.random_access = entry.compress_type == zipfile.ZIP_STORED
            self._origin = _data_offset(self.path, entry)

    def queries(self) -> VectorFile | None:
        return self._sibling("xq") if self._has_queries else None

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        # A pass from end to end goes through zipfile, which then checks the CRC.
        one_pass = (start, stop) == (0, self.count) and not self._by_column
        if self.random_access and not one_pass:
            with self.path.open("rb") as file:
                yield from self._array_blocks(file, self._origin, start, stop)
            return
        with self._archive() as archive, archive.open(self._member) as stream:
            if not self._by_column:
                # zipfile's own seek holds up to 32 MB of what it skips.
                stream.read(self._header_bytes)
                deque(self._array_blocks(stream, 0, 0, start), maxlen=0)
                yield from self._array_blocks(stream, 0, start, stop)
                return
            # Every block needs a piece of every column, and a compressed stream cannot jump.
            with tempfile.TemporaryFile() as unpacked:
                shutil.copyfileobj(stream, unpacked)
                yield from self._array_blocks(unpacked, 0, start, stop)

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        with self._reading("an .npz file", *_ZIP_FAILURES), zipfile.ZipFile(self.path) as archive:
            yield archive


def _is_matrix(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(f"{name}.npy") as stream:
        return len(_read_header(stream)[0]) == 2


def _data_offset(path: Path, entry: zipfile.ZipInfo) -> int:
    """Where a member's bytes start: after its local header, whose length the directory does not give."""
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        name_bytes, extra_bytes = struct.unpack("<26xHH", file.read(30))
        return file.tell() + name_bytes + extra_bytes
