"""Merges saved indexes file to file, a few lists at a time."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._codec.cells import update_cells
from .._codec.model import Model
from .._engine import drift, saving
from .._engine.layer import Entry
from .._engine.wrappers.base import layers as wrapped_layers
from .._native.lists import RUNS, CodeShape
from .._storage import files
from .._storage.container import Reader, Section, Stream, Writer
from .._storage.merging import Merger, Share
from .._support import checks
from .._support.errors import BadArgument, BadFile, BadType, Unsupported, callers_level

_LABELLED = ("IndexIDMap", "IndexIDMap2", "IndexRefine")


class _Input:
    """A source that holds no handle between reads, since there may be more files than a process can open."""

    is_mapped = False

    def __init__(self, path: files.Path) -> None:
        self.name = os.fspath(path)
        if files.is_stream(path):
            raise BadArgument(f"{self.name} is a pipe or a device, but a merge reads it twice; save it as a file first")
        with files.opened(path) as source:
            self.size, self._stamp = source.size, self._current_stamp()

    def _current_stamp(self) -> tuple[int, ...]:
        status = os.stat(self.name)
        return status.st_ino, status.st_size, status.st_mtime_ns

    def read(self, offset: int, size: int) -> np.ndarray:
        with files.opened(self.name) as source:
            if self._current_stamp() != self._stamp:
                raise BadFile(f"{self.name} changed during the merge; merge again once nothing writes to it")
            return source.read(offset, size)

    def mapping(self) -> None:
        return None


def _chunks(section: Section) -> Iterator[np.ndarray]:
    return (chunk.view(section.dtype) for _, chunk in section.chunks(section.size))


class _Layer:
    """One file's entry for its index, or for one of the wrappers around it."""

    def __init__(self, reader: Reader, entry: Entry) -> None:
        self.reader, self.entry, self.name = reader, entry, reader.source.name
        self.inner = _Layer(reader, entry["index"]) if "index" in entry else None
        self.offset = 0  # what the merge adds to its ids
        if entry["kind"] == "IndexTextIds":
            raise Unsupported(f"{self.name} has text ids, which do not merge file to file; read it, and use merge_from")
        if self.inner:
            self.count: int = self.inner.count
        elif entry["kind"] == "IndexIVFLODMSQ":
            records = int(self.shapes(0, entry["nlist"])[:, RUNS - 1].sum()) if "lists" in entry else 0
            self.count = records // 2 if entry.get("model", {}).get("spills") else records
        else:
            raise Unsupported(f"{self.name} holds an {entry['kind']}, which does not merge; save each member by itself")

    def section(self, name: str) -> Section:
        return self.reader.sections[name]

    def shapes(self, first: int, end: int) -> np.ndarray:
        row_bytes = 4 * (RUNS + 1)
        rows = self.section(self.entry["lists"]["shapes"]).read(first * row_bytes, end * row_bytes)
        return rows.view(np.uint32).reshape(-1, RUNS + 1)

    def share(self, shape: CodeShape) -> Share:
        image = self.section(self.entry["lists"]["image"])
        return Share(self.entry["nlist"], shape, self.shapes, lambda _, place: image.read(place.start, place.stop))

    def labels(self) -> Iterator[np.ndarray]:
        if "labels" in self.entry:
            return _chunks(self.section(self.entry["labels"]))
        return (np.arange(rows.start, rows.stop, dtype=np.int64) for rows in checks.spans(self.count, 8))

    def shift(self, offset: int, highest: int) -> int:
        if highest + offset > checks.MAX_INT64:
            raise BadArgument(f"numbering on from {offset} takes the ids of {self.name} beyond int64; pass it first")
        self.offset = offset
        return offset


def _copied(writer: Writer, layer: _Layer, value: Any) -> Any:
    """A part of the first file's entry, with the sections that it names."""
    if isinstance(value, dict):
        return {key: _copied(writer, layer, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(writer, layer, item) for item in value]
    if isinstance(value, str) and value in layer.reader.sections:
        section = layer.section(value)
        return writer.add(value.partition(".")[2], Stream(section.dtype, section.shape, _chunks(section)))
    return value


def _merge_lists(writer: Writer, layers: list[_Layer], model: Model, by_position: bool) -> Entry:
    """The ids follow Engine.merge."""
    merger = Merger(layers[0].entry["nlist"], model.shape, partial(update_cells, model))
    is_numbered = layers[0].entry["is_numbered"]
    total = following = 0
    for layer in (layer for layer in layers if layer.count):
        is_numbered &= layer.entry["is_numbered"]
        offset = total if by_position else max(total, following) if is_numbered else 0
        highest = merger.include(layer.share(model.shape), partial(layer.shift, offset))
        total, following = total + layer.count, max(following, highest + 1)
    entry = {"is_numbered": is_numbered, "lists": merger.write(writer)}
    if "drift" in layers[0].entry:
        counted = [layers[0], *(layer for layer in layers[1:] if layer.count and "drift" in layer.entry)]
        entry["drift"] = drift.merged([layer.entry["drift"] for layer in counted])
    return entry


def _merge_labels(writer: Writer, layers: list[_Layer], by_position: bool) -> Entry:
    """The labels follow Labelled.merge."""

    def following(layer: _Layer) -> int:
        return layer.entry["next_label"] if "labels" in layer.entry else layer.count

    first, *others = layers
    is_numbered, has_labels = first.entry["is_numbered"], "labels" in first.entry
    total, next_label = first.count, following(first)
    for layer in (layer for layer in others if layer.count):
        is_numbered &= layer.entry["is_numbered"]
        offset = total if by_position else next_label if is_numbered else 0
        layer.shift(offset, max(int(chunk.max()) for chunk in layer.labels()))
        has_labels |= "labels" in layer.entry or offset != next_label
        total, next_label = total + layer.count, next_label + (following(layer) if is_numbered else layer.count)
    entry: Entry = {"is_numbered": is_numbered, "next_label": next_label}
    if has_labels:
        labels = (chunk + layer.offset for layer in layers for chunk in layer.labels())
        entry["labels"] = writer.add("labels", Stream(np.int64, (total, 1), labels))
    return entry


def _merge_rows(writer: Writer, layers: list[_Layer]) -> Entry:
    sections = [layer.section(layer.entry["rows"]) for layer in layers]
    shape = sum(layer.count for layer in layers), sections[0].shape[1]
    return {"rows": writer.add("rows", Stream(np.uint8, shape, (c for section in sections for c in _chunks(section))))}


def _warn_of_repeated_ids(layers: list[_Layer]) -> None:
    numbered = [layer.entry["is_numbered"] for layer in layers if layer.count]
    if sum(numbered) > 1 and not all(numbered[: sum(numbered)]):
        warnings.warn(
            "paths has files filled by add after one with given ids, so they keep their own numbers and ids repeat; "
            "put the files filled by add first",
            stacklevel=callers_level(),
        )


def _merge(writer: Writer, layers: list[_Layer], model: Model, by_position: bool = False) -> Entry:
    """The merged entry. Inside a wrapper that keeps labels, ids are positions."""
    entry, inner = layers[0].entry, [layer.inner for layer in layers if layer.inner]
    if not by_position and (not inner or entry["kind"] in _LABELLED):
        _warn_of_repeated_ids(layers)
    if not inner:
        merged = _merge_lists(writer, layers, model, by_position)
    else:
        is_labelled = entry["kind"] in _LABELLED
        merged = {"index": _merge(writer, inner, model, by_position or is_labelled)}
        merged |= _merge_labels(writer, layers, by_position) if is_labelled else {}
        merged |= _merge_rows(writer, layers) if "rows" in entry else {}
    return _copied(writer, layers[0], {key: value for key, value in entry.items() if key not in merged}) | merged


def _checked_paths(paths: Any, output: Any) -> list[files.Path]:
    if isinstance(paths, (str, bytes, os.PathLike)) or not isinstance(paths, Iterable):
        raise BadType(f"paths is {paths!r}; pass a list of paths")
    paths, seen = list(paths), set()
    for path in (*paths, output):
        if not isinstance(path, (str, os.PathLike)):
            raise BadType(f"paths and output must be paths, got {path!r}; save an index with write_index first")
    if not paths:
        raise BadArgument("paths is empty; pass at least one saved index")
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise BadArgument(f"paths names {os.fspath(path)} twice; pass each file once")
        seen.add(real)
    return paths


def _checked_layers(inputs: list[_Input]) -> tuple[list[_Layer], Model]:
    """No file stays mapped after this, since Windows could not then replace it with the output."""
    first: Any = None
    layers = []
    for source in inputs:
        saving.verify(source.name)
        index, reader = saving.load(source.name, mapped=True), Reader(source)
        layers.append(_Layer(reader, reader.index))
        if not index.is_trained:
            raise BadArgument(f"{source.name} holds an untrained index; pass shards of one trained index")
        first = first or index
        try:
            if index is not first:
                first.require_mergeable(index)
        except BadArgument as error:
            raise BadArgument(f"{source.name} does not merge into {inputs[0].name}: {error}") from None
    return layers, wrapped_layers(first)[-1].model


def merge_files(paths: Iterable[files.Path], output: files.Path) -> None:
    """Writes to `output` the index that `merge_from` would make of these saved ones, without loading them.

    They must share one training and the same wrappers, and are all checked first. Indexes that were filled by
    `add` continue the numbering, in the order of `paths`; from the first with given ids on, all ids are kept.
    Settings such as `nprobe` are the first file's. `output` is replaced in one step, and may be one of `paths`.
    """
    layers, model = _checked_layers([_Input(path) for path in _checked_paths(paths, output)])
    writer = Writer()
    entry = _merge(writer, layers, model)
    with files.replacing(output) as file:
        writer.write(entry, file.write)
