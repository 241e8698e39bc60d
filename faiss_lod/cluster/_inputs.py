"""The caller's vectors, as pieces that workers read for themselves."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from .._support import checks
from .._support.errors import BadArgument, BadType
from .._vectorfiles import VectorFile, open_vectors, reading_notes
from ._workers import Workers

PIECE_BYTES = 64 << 20

Chunks = Iterator[tuple[int, np.ndarray]]  # each chunk's first row number, and its rows as finite float32


class _Block(NamedTuple):
    """A file, or one chunk of a Dask array."""

    contents: Any
    first: int
    stop: int
    piece_rows: int


@dataclass(frozen=True)
class Vectors:
    d: int
    count: int
    _blocks: list[_Block]

    @property
    def notes(self) -> list[str]:
        return reading_notes(*(block.contents for block in self._blocks if isinstance(block.contents, VectorFile)))

    def map(self, work: Callable[..., Any], start: int, stop: int, *args: Any) -> list[Any]:
        """A lazy `work(chunks, *args)` for each piece of these rows, in order."""
        tasks = []
        for block in self._blocks:
            end = min(stop, block.stop)
            for first in range(max(start, block.first), end, block.piece_rows):
                read = partial(_on_piece, work, args, block.first, first, min(first + block.piece_rows, end))
                tasks.append(dask.delayed(read, name=work.__name__.strip("_"), pure=False)(block.contents))
        return tasks


def _on_piece(work: Callable[..., Any], args: tuple[Any, ...], origin: int, start: int, stop: int, block: Any) -> Any:
    read = _file_chunks if isinstance(block, VectorFile) else _array_chunks
    return work(read(block, origin, start, stop), *args)


def _file_chunks(file: VectorFile, origin: int, start: int, stop: int) -> Chunks:
    if file.random_access:
        for rows in checks.spans(stop - start, 4 * file.d):
            yield start + rows.start, file.read(start - origin + rows.start, start - origin + rows.stop)
        return
    for chunk in file.chunks():
        if origin + len(chunk) > start:
            yield max(start, origin), chunk[max(start - origin, 0) : stop - origin]
        origin += len(chunk)
        if origin >= stop:
            return


def _array_chunks(block: Any, origin: int, start: int, stop: int) -> Chunks:
    piece = np.asarray(block)[start - origin : stop - origin]
    if len(piece) != stop - start:
        raise BadArgument(f"the chunk of vectors at row {origin} is shorter than the array says; mend its `chunks`")
    for rows in checks.spans(len(piece), 4 * piece.shape[1]):
        chunk = checks.float32(piece[rows])
        if not (is_finite := np.isfinite(chunk).all(1)).all():
            raise BadArgument(
                f"vectors must be finite, but row {start + rows.start + is_finite.argmin()} holds NaN, infinity, "
                "or a value too large for float32; drop or mend that row"
            )
        yield start + rows.start, chunk


def _joined(d: int, contents: list[Any], counts: list[int], piece_rows: list[int]) -> Vectors:
    edges = [0, *accumulate(counts)]
    return Vectors(d, edges[-1], list(map(_Block, contents, edges, edges[1:], piece_rows)))


def _from_array(array: Any) -> Vectors:
    if array.ndim != 2 or not array.shape[1]:
        raise BadArgument(f"vectors has shape {array.shape}; pass (n, d), with one vector in each row")
    if array.dtype.kind not in "biuf":
        raise BadType(f"vectors has dtype {array.dtype}; pass an array of real numbers")
    if np.isnan(array.shape).any():
        raise BadArgument("vectors has chunks of unknown size, so no row numbers; call vectors.compute_chunk_sizes()")
    d = int(array.shape[1])
    if isinstance(array, np.ndarray):
        array = da.from_array(array, chunks=(max(PIECE_BYTES // (4 * d), 1), -1), name=False)
    array = array.rechunk({1: -1})
    counts = [int(count) for count in array.chunks[0]]
    return _joined(d, list(array.to_delayed()[:, 0]), counts, [max(count, 1) for count in counts])


def _open_and_count(path: str) -> tuple[VectorFile, int]:
    file = open_vectors(path)
    return file, file.count


def _from_files(paths: list[str], workers: Workers) -> Vectors:
    opened = workers.gather([workers.submit(_open_and_count, path) for path in paths])
    d = opened[0][0].d
    for file, _ in opened:
        if file.d != d:
            raise BadArgument(f"{file.name} has d={file.d}, but {paths[0]} has d={d}; pass files of one dimension")
    piece_rows = [max(PIECE_BYTES // (4 * d), 1) if file.random_access else max(count, 1) for file, count in opened]
    return _joined(d, [file for file, _ in opened], [count for _, count in opened], piece_rows)


def opener(vectors: Any) -> Callable[[Workers], Vectors]:
    """Checks what can be checked before there are workers."""
    if isinstance(vectors, (da.Array, np.ndarray)):
        opened = _from_array(vectors)
        return lambda workers: opened
    paths = [vectors] if isinstance(vectors, (str, os.PathLike)) else vectors
    if not isinstance(paths, (list, tuple)) or not all(isinstance(path, (str, os.PathLike)) for path in paths):
        raise BadType(
            f"vectors is a {type(vectors).__name__} that is neither an array nor a list of paths; pass a Dask array, "
            "or the paths of vector files in the order of their ids"
        )
    if not paths:
        raise BadArgument("vectors is an empty list; pass at least one file")
    return partial(_from_files, [os.path.abspath(path) for path in paths])


def _scrambled(values: np.ndarray) -> np.ndarray:
    """A fixed one-to-one map of uint64 that looks random."""
    for _ in range(2):
        values = (values + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        values ^= values >> np.uint64(32)
    return values


def digest(chunks: Chunks) -> int:
    """Stands for these rows at these places. The digests of pieces add up, modulo 2**64, to that of the
    whole, however it was cut."""
    total = 0
    for first, chunk in chunks:
        weights = _scrambled(np.arange(chunk.shape[1], dtype=np.uint64)) | np.uint64(1)
        rows = np.einsum("ij,j->i", chunk.view(np.uint32), weights)
        total += int(_scrambled(rows ^ _scrambled(np.arange(first, first + len(chunk), dtype=np.uint64))).sum())
    return total % 2**64


def draw(chunks: Chunks, count: int, size: int) -> np.ndarray:
    """These chunks' share of a sample that has one row from each of `size` equal stretches of `count` rows."""
    drawn = []
    for first, chunk in chunks:
        stop = first + len(chunk)
        stretches = np.arange(first * size // count, min(stop * size // count + 1, size), dtype=np.int64)
        starts, ends = (n * (count // size) + n * (count % size) // size for n in (stretches, stretches + 1))
        rows = starts + (_scrambled(stretches.view(np.uint64)) % (ends - starts).view(np.uint64)).view(np.int64)
        drawn.append(chunk[rows[(rows >= first) & (rows < stop)] - first])
    return np.concatenate(drawn)
