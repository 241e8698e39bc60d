"""Choose a reader from a file's name."""

import os
from collections.abc import Callable
from pathlib import Path

from .base import VectorFile, VectorFileError
from .hdf5 import Hdf5File
from .npy import NpyFile, NpzFile
from .parquet import ParquetFile
from .raw import BIN_TYPES, VECS_TYPES, BinFile, VecsFile
from .text import TEXT_SUFFIXES, TextFile

_READERS: dict[str, Callable[[Path, str | None], VectorFile]] = {
    ".npy": NpyFile,
    ".npz": NpzFile,
    **dict.fromkeys(VECS_TYPES, VecsFile),
    **dict.fromkeys(BIN_TYPES, BinFile),
    **dict.fromkeys((".hdf5", ".h5"), Hdf5File),
    **dict.fromkeys((".parquet", ".pq"), ParquetFile),
    **dict.fromkeys(TEXT_SUFFIXES, TextFile),
}


def open_vectors(path: str | os.PathLike[str], part: str | None = None) -> VectorFile:
    """Open a file of vectors, one to a row. Only its header or first lines are read here.

    `part`, which may also be written into the path as `FILE:PART`, names an array of an .npz or HDF5
    file, a column of a Parquet file, or columns of a text file (`2-101`, `2-`).
    """
    file = Path(path)
    if part is None and not file.exists():
        head, _, tail = os.fspath(path).rpartition(":")
        if tail and is_vector_file_name(head):
            file, part = Path(head), tail
    if not file.exists():
        raise VectorFileError(f"{file}: no such file")
    if not file.is_file():
        kind = "a directory" if file.is_dir() else "a pipe or device, which cannot be read twice"
        raise VectorFileError(f"{file}: this is {kind}; pass one file of vectors")
    reader = _reader_for(file)
    if reader is None:
        raise VectorFileError(
            f"{file}: cannot tell the format from the name; it must end in one of {' '.join(_READERS)} "
            "(text may add .gz)"
        )
    if file.stat().st_size == 0:
        raise VectorFileError(f"{file}: the file is empty")
    return reader(file, part)


def is_vector_file_name(path: str | os.PathLike[str]) -> bool:
    """Whether `open_vectors` has a reader for a file of this name."""
    return _reader_for(Path(path)) is not None


def _reader_for(path: Path) -> Callable[[Path, str | None], VectorFile] | None:
    suffix = path.suffix.lower()
    if suffix == ".gz" and Path(path.stem).suffix.lower() in TEXT_SUFFIXES:
        return TextFile
    return _READERS.get(suffix)
