"""HDF5 files, as ann-benchmarks lays them out: `train`, `test` and a `distance` attribute."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .base import VectorFile


class Hdf5File(VectorFile):
    """The dataset `train`, the one named, or the only matrix."""

    def __init__(self, path: Path, part: str | None = None) -> None:
        super().__init__(path, part)
        part = None if part is None else part.lstrip("/")
        with self._open() as file:
            names: list[str] = []
            file.visit(names.append)
            shapes = {name: file[name].shape or () for name in names if hasattr(file[name], "shape")}
            matrices = [name for name, shape in shapes.items() if name in (part, "train") or len(shape) == 2]
            self._dataset = self._choose(part, matrices, "train", "matrix")
            self._set_shape(shapes[self._dataset], file[self._dataset].dtype)
            self._has_queries = self._dataset == "train" and "test" in shapes
            distance = file.attrs.get("distance")
        if distance is not None:
            self.distance = distance.decode(errors="replace") if isinstance(distance, bytes) else str(distance)

    def queries(self) -> VectorFile | None:
        return self._sibling("test") if self._has_queries else None

    def _blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with self._open() as file:
            dataset = file[self._dataset]
            for first, last in self._spans(start, stop):
                yield dataset[first:last]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        h5py = self._import("h5py", "hdf5")
        with (
            self._reading("an HDF5 file", OSError, KeyError, RuntimeError),
            h5py.File(self.path, "r") as file,
        ):
            yield file
