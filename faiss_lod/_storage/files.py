"""Where an index's bytes come from and go to: paths, memory, and FAISS's readers."""

from __future__ import annotations

import errno
import mmap
import os
import secrets
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import numpy as np

from .._support.checks import CHUNK_BYTES
from .._support.errors import BadFile, FileAccessError
from .container import HEADER_SIZE, MAGIC, Source, read_header

Path = str | os.PathLike[str]

_WINDOWS_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)  # seconds


class MemorySource:
    def __init__(self, data: bytes | bytearray | mmap.mmap, name: str) -> None:
        self._data = np.frombuffer(data, np.uint8)
        self.name, self.size, self.is_mapped = name, len(data), isinstance(data, mmap.mmap)

    def read(self, offset: int, size: int) -> np.ndarray:
        return self._data[offset : offset + size]


class FileSource:
    is_mapped = False

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self.name, self.size = file, name, os.fstat(file.fileno()).st_size

    def read(self, offset: int, size: int) -> np.ndarray:
        self._file.seek(offset)
        data = self._file.read(size)
        if len(data) != size:
            raise BadFile(f"{self.name} was truncated while it was being read; read it again")
        return np.frombuffer(data, np.uint8)


def stream_source(read: Callable[[int], bytes], start: bytes, name: str) -> Source:
    """Reads one index, of which `start` is already read, and nothing after it. Memory grows only with
    the bytes that really arrive."""
    data = bytearray(start)

    def read_up_to(size: int) -> None:
        while len(data) < size and (chunk := read(min(size - len(data), CHUNK_BYTES))):
            data.extend(chunk)

    read_up_to(HEADER_SIZE)
    read_up_to(read_header(bytes(data), name)[2])
    return MemorySource(data, name)


@contextmanager
def _access(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"could not {verb} {os.fspath(path)}: {error.strerror or error}"
        raise FileAccessError(error.errno, message) from None


@contextmanager
def opened(path: Path, *, mapped: bool = False) -> Iterator[Source]:
    """A mapping lasts as long as any array that was read from it."""
    with _access("read", path), open(path, "rb") as file:
        source = FileSource(file, os.fspath(path))
        if mapped and source.size:
            yield MemorySource(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), source.name)
        else:
            yield source


def is_ours(path: Path) -> bool:
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(4) == MAGIC[:4]
    return False


def _flush_to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):  # network file systems lack it
                raise
    os.fsync(descriptor)


def _rename_over(temporary: str, target: str) -> None:
    """Windows refuses while anyone has the target open, which a reader or a virus scanner does for a moment."""
    if sys.platform != "win32":
        return os.replace(temporary, target)
    for pause in _WINDOWS_PAUSES:
        with suppress(PermissionError):
            return os.replace(temporary, target)
        time.sleep(pause)
    raise PermissionError(
        errno.EACCES,
        "Windows replaces no file that is read-only, open or mapped; call reset() on any index that has it mapped, "
        "or save under another name",
    )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk. Whoever has the
    old one open or mapped keeps it."""
    target = os.path.realpath(path)
    with _access("write", path):
        # A pipe or a device cannot be replaced. Opening a folder's name gives the system's own error.
        if not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path)):
            with open(path, "wb") as file:
                yield file
            return
        folder, name = os.path.split(target)
        temporary = os.path.join(folder, f".{name[:48]}.{secrets.token_hex(6)}.tmp")
        try:
            with open(temporary, "xb") as file:
                with suppress(FileNotFoundError):
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                _flush_to_disk(file.fileno())
            _rename_over(temporary, target)
        finally:
            with suppress(OSError):  # Windows deletes no read-only file
                os.chmod(temporary, stat.S_IWRITE)
            with suppress(OSError):
                os.remove(temporary)
    with suppress(OSError):  # not every system can open or flush a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush_to_disk(descriptor)
        finally:
            os.close(descriptor)
