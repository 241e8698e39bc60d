"""Indexes and their wrappers, to files and back. Each kind has one entry in the manifest."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import faiss
import numpy as np

from .._codec.model import Model
from .._codec.options import Options
from .._native.binding import kernel
from .._routing import router as routing
from .._routing.clustering import clustering_settings
from .._storage import files
from .._storage.container import Reader, Source, Writer, damaged
from .._storage.lists import read_lists, write_lists
from .._support import checks
from .._support.errors import BadFile
from .._support.lock import ReadWriteLock
from .index import IndexIVFLODMSQ
from .surface import Surface
from .wrappers.base import Wrapper
from .wrappers.column import Column
from .wrappers.group import Group, parts_of
from .wrappers.idmap import IndexIDMap, IndexIDMap2
from .wrappers.labelled import Labelled, label_column
from .wrappers.pretransform import IndexPreTransform
from .wrappers.refine import IndexRefine, IndexRefineFlat
from .wrappers.replicas import IndexReplicas
from .wrappers.shards import IndexShards
from .wrappers.transforms import from_recipe, recipe, transform_bytes, transforms_of

Entry = dict[str, Any]

_METRICS = {"inner_product": faiss.METRIC_INNER_PRODUCT, "l2": faiss.METRIC_L2}
_FLAT_KINDS = {"inner_product": faiss.IndexFlatIP, "l2": faiss.IndexFlatL2}


def _metric_name(index: Any) -> str | None:
    return next((name for name, metric in _METRICS.items() if metric == index.metric_type), None)


def _stock_index(reader: Reader, name: str) -> Any:
    return faiss.deserialize_index(reader.array(name, np.uint8, (None,)))


def _write_quantizer(writer: Writer, index: IndexIVFLODMSQ) -> Entry:
    router, quantizer = index._router, index._router.quantizer
    entry: Entry = {"assigns": router.assigns, "is_foreign": router.is_foreign}
    is_derived = not router.is_foreign if index.is_trained else not quantizer.ntotal
    if is_derived and routing.is_flat(quantizer) and _metric_name(quantizer):
        return entry | {"flat": _metric_name(quantizer)}
    return entry | {"faiss": writer.add("quantizer", faiss.serialize_index(quantizer))}


def _write_core(writer: Writer, index: IndexIVFLODMSQ) -> Entry:
    entry = {
        **{
            "d": index.d,
            "nlist": index.nlist,
            "M": index._M,
            "nbits": index._nbits,
            "metric": _metric_name(index),
        },
        **{"nprobe": index.nprobe, "max_codes": index.max_codes, "is_numbered": index._is_numbered},
        "direct_map": index.direct_map.type,
        "quantizer_trains_alone": ord(index.quantizer_trains_alone),
        "options": index._options.as_dict(),
        "choices": index._choices.as_dict(),
        "clustering": clustering_settings(index.cp),
        "quantizer": _write_quantizer(writer, index),
    }
    if index._model:
        entry["model"] = index._model.save(writer)
        entry["lists"] = write_lists(writer, index._lists.shapes(), index._lists.shape, index._lists.image())
    return entry


def _read_core(reader: Reader, entry: Entry) -> IndexIVFLODMSQ:
    d, held = checks.integer("d", entry["d"], 1, checks.MAX_D), entry["quantizer"]
    quantizer = _FLAT_KINDS[held["flat"]](d) if "flat" in held else _stock_index(reader, held["faiss"])
    metric = _METRICS[entry["metric"]]
    index = IndexIVFLODMSQ(quantizer, d, entry["nlist"], entry["M"], entry["nbits"], metric, **entry["options"])
    for name in ("nprobe", "max_codes", "quantizer_trains_alone"):
        setattr(index, name, entry[name])
    index.set_direct_map_type(entry["direct_map"])
    for name in clustering_settings(index.cp).keys() & entry["clustering"].keys():  # FAISS versions differ
        setattr(index.cp, name, entry["clustering"][name])
    if "model" in entry:
        model = Model.load(reader, entry["model"], d, index.nlist, metric == faiss.METRIC_L2)
        reader.require(model.code_size == index.code_size, "its model does not fit its bit budget")
        if "flat" in held:
            routing.fill(quantizer, model.partition)
        index._install(model, read_lists(reader, entry["lists"], index.nlist, model.shape))
        index._router = routing.Router.over(
            quantizer, metric, assigns=bool(held["assigns"]), is_foreign=bool(held["is_foreign"])
        )
        index._choices = Options(**entry["choices"]).checked(model.is_l2)
        index._is_numbered = bool(entry["is_numbered"])
    index._is_mapped = reader.source.is_mapped
    return index


def _read_column(reader: Reader, name: str, column: Column, count: int) -> Column:
    section = reader.bulk(name, column.rows().dtype, (count, column.width))
    if reader.source.is_mapped:
        column.mapped = section.view()
    else:
        column.resize(count)
        section.copy_to(column.rows())
    return column


def _write_labels(writer: Writer, index: Labelled) -> Entry:
    index._label_array()
    entry: Entry = {"next_label": index._next_label, "is_numbered": index._is_numbered}
    return entry if index._labels is None else entry | {"labels": writer.add("labels", index._labels.rows())}


def _read_labels(reader: Reader, entry: Entry, index: Labelled) -> None:
    index._next_label = checks.integer("next_label", entry["next_label"], 0)
    index._is_numbered = bool(entry["is_numbered"])
    if "labels" in entry or isinstance(index, IndexIDMap):
        index._labels = _read_column(reader, entry["labels"], label_column(), index.ntotal)


def _read_id_map(reader: Reader, entry: Entry) -> Surface:
    index = object.__new__(IndexIDMap2 if entry["kind"] == "IndexIDMap2" else IndexIDMap)
    index._wrap(read_entry(reader, entry["index"]))
    _read_labels(reader, entry, index)
    return index


def _write_refine(writer: Writer, index: IndexRefine) -> Entry:
    return _write_labels(writer, index) | {
        "is_flat": isinstance(index, IndexRefineFlat),
        "k_factor": index.k_factor,
        "store": writer.add("store", faiss.serialize_index(index._store.empty_copy())),
        "rows": writer.add("rows", index._store.column.rows()),
    }


def _read_refine(reader: Reader, entry: Entry) -> Surface:
    base, store = read_entry(reader, entry["index"]), _stock_index(reader, entry["store"])
    index = object.__new__(IndexRefineFlat if entry["is_flat"] else IndexRefine)
    store.ntotal = base.ntotal
    IndexRefine.__init__(index, base, store)
    store.ntotal = 0 if reader.source.is_mapped else base.ntotal
    _read_column(reader, entry["rows"], index._store.column, base.ntotal)
    _read_labels(reader, entry, index)
    index.k_factor = entry["k_factor"]
    return index


def _write_transforms(writer: Writer, index: IndexPreTransform) -> Entry:
    return {"transforms": [recipe(t) or writer.add("transform", transform_bytes(t)) for t in index._transforms]}


def _read_transforms(reader: Reader, entry: Entry) -> Surface:
    index = IndexPreTransform(read_entry(reader, entry["index"]))
    for held in reversed(entry["transforms"]):
        (transform,) = [from_recipe(held)] if isinstance(held, dict) else transforms_of(_stock_index(reader, held))
        index.prepend_transform(transform)
    return index


def _write_group(writer: Writer, index: Group) -> Entry:
    def write_member(member: Any) -> Entry:
        if isinstance(member, Surface):
            return write_entry(writer, member)
        return {"kind": "faiss", "faiss": writer.add("member", faiss.serialize_index(member))}

    return {"d": index.d, "members": [write_member(member.index) for member in index._members]}


def _read_members(reader: Reader, entry: Entry, index: Group) -> Group:
    for held in entry["members"]:
        index.addIndex(_stock_index(reader, held["faiss"]) if held["kind"] == "faiss" else read_entry(reader, held))
    return index


def _write_shards(writer: Writer, index: IndexShards) -> Entry:
    removed = [index._removed.get(member, 0) for member in index._members]
    return _write_group(writer, index) | {"successive_ids": bool(index.successive_ids), "removed": removed}


def _read_shards(reader: Reader, entry: Entry) -> Surface:
    index = IndexShards(entry["d"], bool(entry["successive_ids"]))
    _read_members(reader, entry, index)
    removed = [checks.integer("removed", count, 0, 1 << 40) for count in entry["removed"]]
    index._removed = dict(zip(index._members, removed, strict=True))
    return index


def _read_replicas(reader: Reader, entry: Entry) -> Surface:
    return _read_members(reader, entry, IndexReplicas(entry["d"]))


_KINDS: dict[str, tuple[Callable[[Writer, Any], Entry], Callable[[Reader, Entry], Surface]]] = {
    "IndexIVFLODMSQ": (_write_core, _read_core),
    "IndexIDMap": (_write_labels, _read_id_map),
    "IndexIDMap2": (_write_labels, _read_id_map),
    "IndexRefine": (_write_refine, _read_refine),
    "IndexPreTransform": (_write_transforms, _read_transforms),
    "IndexShards": (_write_shards, _read_shards),
    "IndexReplicas": (_write_group, _read_replicas),
}


def write_entry(writer: Writer, index: Surface) -> Entry:
    inner = {"index": write_entry(writer, index._inner)} if isinstance(index, Wrapper) else {}
    return {"kind": index._kind, **inner, **_KINDS[index._kind][0](writer, index)}


def read_entry(reader: Reader, entry: Entry) -> Surface:
    if entry["kind"] not in _KINDS:
        raise BadFile(
            f"{reader.source.name} holds an index of kind {entry['kind']!r}, which this release does not know; "
            "upgrade faiss-lod"
        )
    return _KINDS[entry["kind"]][1](reader, entry)


def _write_holding(locks: list[ReadWriteLock], index: Surface, sink: Callable[[memoryview], object]) -> None:
    if locks:
        locks[0].reading(_write_holding, locks[1:], index, sink)
    else:
        writer = Writer()
        writer.write(write_entry(writer, index), sink)


def write(index: Surface, sink: Callable[[memoryview], object]) -> None:
    def hold_members() -> None:  # shards and replicas have locks of their own
        locks = dict.fromkeys(part._lock for part in parts_of(index) if isinstance(part, Surface))
        _write_holding(list(locks)[1:], index, sink)

    index._lock.reading(hold_members)


@contextmanager
def _as_damage(source: Source) -> Iterator[None]:
    """A manifest that passes its checksum and still makes no sense was not written by us."""
    try:
        yield
    except BadFile:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise damaged(source.name, f"its manifest is not valid ({type(error).__name__}: {error})") from error


def read(source: Source) -> Surface:
    kernel()
    with _as_damage(source):
        reader = Reader(source)
        return read_entry(reader, reader.index)


def save(index: Surface, path: files.Path) -> None:
    with files.replacing(path) as file:
        write(index, file.write)


def load(path: files.Path, *, mapped: bool = False) -> Surface:
    with files.opened(path, mapped=mapped) as source:
        return read(source)


def verify(path: files.Path) -> None:
    """Reads a saved index through, in bounded memory, and raises RuntimeError if any byte has changed."""
    with files.opened(path) as source, _as_damage(source):
        for section in Reader(source).sections.values():
            section.verify()


def to_bytes(index: Surface) -> bytes:
    buffer = io.BytesIO()
    write(index, buffer.write)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Surface:
    """Pickles name this function, so it keeps its name and place."""
    return read(files.MemorySource(data, "the serialized index"))


def clone(index: Surface) -> Surface:
    copy = from_bytes(to_bytes(index))
    for original, copied in zip(parts_of(index), parts_of(copy), strict=True):
        if isinstance(original, IndexIVFLODMSQ):  # what a file does not keep
            copied._options, copied.verbose = original._options, original.verbose
    return copy
