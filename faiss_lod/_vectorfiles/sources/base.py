"""Bytes that can be read any number of times, by any process."""

import io
import os
import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import IO, Any

from ..errors import VectorFileError

_HEAD_BYTES = 4096
STEP_BYTES = 256 << 10


class Source(ABC):
    """It holds no open handle, so it can be pickled."""

    #: Whether a seek costs nothing. Otherwise it reads up to the new place, from the start if need be.
    jumps = True
    #: Reading through a gap this small is cheaper than another request.
    gap_bytes = 256 << 10
    buffer_bytes = 64 << 10
    #: Where a library can open it, if it is a file of this machine.
    path: str | None = None
    #: What to say of an error in reading it.
    failure = "it cannot be read"

    def __init__(self, name: str, file_name: str) -> None:
        self.name = name
        #: The last part of its name, which may tell the format.
        self.file_name = file_name

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_copy", "head")}

    @abstractmethod
    def connect(self, stack: ExitStack) -> Any:
        """Something with `read`, and with `seek` if it jumps. `stack` closes it."""

    @cached_property
    def size(self) -> int:
        with self.open(buffered=False) as stream:
            return sum(map(len, iter(lambda: stream.read(STEP_BYTES), b"")))

    @cached_property
    def head(self) -> bytes:
        with self.open(buffered=False) as stream:
            return stream.read(_HEAD_BYTES)

    def open(self, *, buffered: bool = True) -> IO[bytes]:
        """A stream whose reads are short only at its end."""
        stream: Any = _Stream(self)
        return io.BufferedReader(stream, self.buffer_bytes) if buffered else stream

    def jumping(self) -> "Source":
        """These bytes for a format that is read out of order: a temporary copy, unless seeks are free already."""
        return self if self.jumps else self._copy

    @cached_property
    def _copy(self) -> "Source":
        descriptor, path = tempfile.mkstemp(prefix="faiss-lod-")
        copy = LocalFile(path, self.name)
        weakref.finalize(copy, _remove, path)
        with open(descriptor, "wb") as file, self.open(buffered=False) as stream:
            shutil.copyfileobj(stream, file, STEP_BYTES)
        return copy

    def error(self, problem: str) -> VectorFileError:
        return VectorFileError(f"{self.name}: {problem}")

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Every decompressor and file system has errors of its own."""
        try:
            yield
        except (VectorFileError, MemoryError):
            raise
        except Exception as error:
            raise self.error(f"{self.failure} ({self.cause(error)})") from error

    def cause(self, error: Exception) -> str:
        return str(error) or type(error).__name__


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


class LocalFile(Source):
    path: str

    def __init__(self, path: str, name: str | None = None) -> None:
        super().__init__(name or path, os.path.basename(path))
        self.path = os.path.abspath(path)

    def connect(self, stack: ExitStack) -> Any:
        return stack.enter_context(self.open())

    @cached_property
    def size(self) -> int:
        return os.path.getsize(self.path)

    def open(self, *, buffered: bool = True) -> IO[bytes]:
        return open(self.path, "rb")


class _Stream(io.RawIOBase):
    """Gives every source the manners of a file."""

    def __init__(self, source: Source) -> None:
        self._source, self._stack = source, ExitStack()
        self._inner: Any = None
        self._reached = self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = self._source.size if whence == os.SEEK_END else self._position if whence == os.SEEK_CUR else 0
        if origin + offset < 0:
            raise OSError("it is too short")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer).cast("B"), 0
        with self._source.explaining():
            self._catch_up()
            while filled < len(view) and (data := self._inner.read(len(view) - filled)):
                view[filled : filled + len(data)] = data
                filled += len(data)
        self._reached += filled
        self._position += filled
        return filled

    def _catch_up(self) -> None:
        if self._inner is None or (self._position < self._reached and not self._source.jumps):
            self._stack.close()
            self._inner, self._reached = self._source.connect(self._stack), 0
        if self._source.jumps and self._position != self._reached:
            self._inner.seek(self._position)
            self._reached = self._position
        while (gap := self._position - self._reached) > 0 and (data := self._inner.read(min(gap, STEP_BYTES))):
            self._reached += len(data)

    def close(self) -> None:
        self._stack.close()
        super().close()
