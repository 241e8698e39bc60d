"""A trained model and its lists, as sections of a file."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np

from .._native.lists import RUNS, Lists, image_sizes, list_groups
from .._native.matrix import ShortMatrix
from .._native.model import LEVELS, WORDS, Codebooks, Model
from .._native.partition import Partition
from .._storage.container import Reader, Stream, Writer
from .._support import checks

_FLAGS = ("is_scaled", "keeps_outliers", "fine_tables", "local_tables")
_LONGEST_LIST = 2**31 - 1 - 4096


def _contents(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    values = {"unit": model.partition.unit, "codebooks": model.codebooks.count, "side_bits": model.side_bits}
    arrays = {
        **{name: getattr(model.partition, name) for name in ("origin", "centres", "gains", "spreads")},
        **{name: getattr(model, name) for name in ("axes", "directions", "levels", "sides")},
        "words": model.codebooks.words,
    }
    for name in ("decoder", "encoder"):
        if matrix := getattr(model, name):
            arrays |= {name: matrix.values, f"{name}_scales": matrix.scales}
    values |= {name: bool(getattr(model, name)) for name in _FLAGS}
    return values, {name: array for name, array in arrays.items() if array is not None}


def fingerprint(model: Model) -> str:
    """Equal for two models exactly when a code means the same under both."""
    values, arrays = _contents(model)
    digest = hashlib.sha256(repr((values, list(arrays), model.is_l2)).encode())
    for array in arrays.values():
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def write_model(writer: Writer, model: Model) -> dict[str, Any]:
    values, arrays = _contents(model)
    return values | {name: writer.add(name, array) for name, array in arrays.items()}


def read_model(reader: Reader, entry: dict[str, Any], d: int, nlist: int, is_l2: bool) -> Model:
    def array(name: str, dtype: Any, *shape: int) -> np.ndarray:
        return reader.array(entry[name], dtype, shape)

    def optional(name: str, dtype: Any, *shape: int) -> np.ndarray | None:
        return array(name, dtype, *shape) if name in entry else None

    def matrix(name: str) -> ShortMatrix:
        shape = ShortMatrix.packed_shape(d, d)
        return ShortMatrix(
            array(name, np.int16, *shape), array(f"{name}_scales", np.float32, shape[0] * shape[2]), d, d
        )

    unit = checks.real("unit", entry["unit"], 2.0**-120, 2.0**120)
    origin, centres = array("origin", np.float32, d), array("centres", np.float32, nlist, d)
    model = Model(
        partition=Partition(
            origin, unit, centres, *(optional(name, np.float32, nlist) for name in ("gains", "spreads"))
        ),
        codebooks=Codebooks(
            array("words", np.float32, d, WORDS), checks.integer("codebooks", entry["codebooks"], 1, d)
        ),
        decoder=matrix("decoder"),
        encoder=matrix("encoder") if "encoder" in entry else None,
        axes=optional("axes", np.float16, nlist, d),
        directions=optional("directions", np.float16, nlist, d),
        levels=array("levels", np.float32, nlist, LEVELS),
        sides=array("sides", np.float32, 3, nlist),
        side_bits=checks.one_of("side_bits", entry["side_bits"], (0, 4, 8)),
        is_l2=is_l2,
        **{name: checks.one_of(name, entry[name], (True, False)) for name in _FLAGS},
    )
    reader.require(math.frexp(unit)[0] == 0.5 and np.abs(centres).max() < 2.0**50, "its centres are out of range")
    reader.require((model.sides[1] > 0).all() and (model.levels >= 0).all(), "its quantizers are out of range")
    reader.require((np.diff(model.levels) <= 0).all(), "its scale levels are out of order")
    reader.require(model.axes is None if is_l2 else not model.local_tables, "its model is for the other metric")
    return model


def write_lists(writer: Writer, shapes: np.ndarray, code_size: int, image: Any) -> dict[str, Any]:
    """`image` yields the lists' bytes in chunks."""
    contents = Stream(np.uint8, (int(image_sizes(shapes, code_size).sum()),), image)
    return {"shapes": writer.add("shapes", shapes), "image": writer.add("lists", contents)}


def read_lists(reader: Reader, entry: dict[str, Any], nlist: int, code_size: int) -> Lists:
    """The shapes alone decide what the kernels read, so once they fit the image, no byte of it can
    send a kernel out of bounds."""
    shapes = reader.array(entry["shapes"], np.uint32, (nlist, RUNS + 1))
    ends = shapes[:, :RUNS].astype(np.int64)
    is_sound = (np.diff(ends) >= 0).all() and ends.max() <= _LONGEST_LIST and shapes[:, RUNS].max() <= 1
    reader.require(is_sound, "its lists' run lengths are impossible")
    sizes = image_sizes(shapes, code_size)
    section = reader.bulk(entry["image"], np.uint8, (sum(sizes.tolist()),))
    offsets = np.concatenate([[0], np.cumsum(sizes)]).tolist()
    lists, is_mapped = Lists(nlist, code_size), reader.source.is_mapped
    for first, end in [(0, nlist)] if is_mapped else list_groups(sizes):
        image = np.require(section.read(offsets[first], offsets[end]), requirements="A")
        lists.attach(first, end, shapes, image, copy=not is_mapped)
    return lists
