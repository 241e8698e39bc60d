"""HDF5 files, as ann-benchmarks lays them out: `train`, `test` and a `distance` attribute."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import Request, VectorFile
from ..errors import import_extra
from ..sources import Source
from .matrix import Array, MatrixFile

_USUAL, _USUAL_QUERIES = "train", "test"


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    h5py, source = import_extra("h5py", "hdf5", source.name), source.jumping()
    try:
        with ExitStack() as stack:
            # Only by its path can HDF5 find the files that it links to.
            yield stack.enter_context(h5py.File(source.path or stack.enter_context(source.open(buffered=False)), "r"))
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise source.error(f"it is damaged or is not an HDF5 file ({error})") from error


class _Dataset(Array):
    def __init__(self, source: Source, name: str, dataset: Any) -> None:
        self._source, self._name, self.shape, self.dtype = source, name, dataset.shape or (), dataset.dtype
        self.starts = None if source.jumps else (0,)
        # A chunk is unpacked whole for any of its rows.
        if source.jumps and dataset.chunks and dataset.compression:
            self.starts = range(0, len(dataset), dataset.chunks[0])
        self._lost = _lost_source(source, dataset)

    def slices(self, spans: Iterator[tuple[int, int]]) -> Iterator[np.ndarray]:
        if self._lost:
            raise self._source.error(f"{self._name!r} is made from {self._lost}, which is not beside it; put it there")
        with _opened(self._source) as file:
            dataset = file[self._name]
            for first, last in spans:
                yield dataset[first:last]


def _lost_source(source: Source, dataset: Any) -> str | None:
    """A missing file of a virtual dataset, whose rows HDF5 would give as zeros."""
    folder = os.path.dirname(dataset.file.filename)
    for piece in dataset.virtual_sources() if dataset.is_virtual else ():
        places = [os.path.join(folder, name) for name in (piece.file_name, os.path.basename(piece.file_name))]
        if piece.file_name != "." and not (source.path and any(map(os.path.exists, [*places, piece.file_name]))):
            return piece.file_name
    return None


def _walk(source: Source, group: Any, prefix: str, above: list[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each dataset with its path, through links too. A link that leads nowhere gives its target's name."""
    for key in group:
        link = group.get(key, getlink=True)
        other_file = getattr(link, "filename", None)
        found = None if other_file and source.path is None else group.get(key)
        if found is None:
            yield prefix + key, other_file or link.path
        elif hasattr(found, "shape"):
            yield prefix + key, found
        elif hasattr(found, "keys") and found not in above:
            yield from _walk(source, found, f"{prefix}{key}/", [*above, found])


def open_hdf5(source: Source, request: Request) -> VectorFile:
    """The dataset `train`, the one named, or the only matrix."""
    request = replace(
        request, part=request.part and request.part.lstrip("/"), ids=request.ids and request.ids.lstrip("/")
    )
    wanted = [request.part.partition(":")[0] if request.part else _USUAL, request.ids]
    arrays: dict[str, Array] = {}
    broken: dict[str, str] = {}
    with _opened(source) as file:
        seen = set()
        for name, found in _walk(source, file, "", [file]):
            if isinstance(found, str):
                broken[name] = found
            elif found not in seen or name in (*wanted, _USUAL_QUERIES):  # a second name is no second candidate
                seen.add(found)
                arrays[name] = _Dataset(source, name, found)
        distance = file.attrs.get("distance")
    for name, target in broken.items():
        if name in wanted or wanted[0] not in arrays:
            raise source.error(
                f"{name!r} links to {target}, which cannot be opened; keep linked files together in a local folder"
            )
    vectors = MatrixFile(source, request, arrays, _USUAL, _USUAL_QUERIES)
    if distance is not None:
        vectors.distance = distance.decode(errors="replace") if isinstance(distance, bytes) else str(distance)
    return vectors
