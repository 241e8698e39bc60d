"""`faiss-lod build`: train on a sample of a file, then stream all of it into the index."""

import argparse
import os
import re
import time
from pathlib import Path

import faiss
import numpy as np

import faiss_lod

from .._vectorfiles import VectorFile, is_vector_file_name, open_vectors, reading_notes
from .errors import CommandError, UsageError, describe
from .files import check_same_dimension, check_writable
from .metrics import Metric, choose_metric
from .output import byte_size, on_terminal, progress, show, stage
from .plan import choose_nprobe, make_plan, training_size

_CHUNK_BYTES = 32 << 20
_TRAINING_QUERIES = 10_000


def run(arguments: argparse.Namespace) -> None:
    started = time.perf_counter()
    if arguments.factory is not None and (arguments.bits or arguments.nlist):
        raise UsageError("--factory already sets the bits and the lists; leave out --bits and --nlist")
    faiss_lod.kernel()
    target = _checked_target(arguments.index)
    vectors = open_vectors(arguments.vectors)
    queries = None if arguments.queries is None else open_vectors(arguments.queries)
    if queries is not None:
        check_same_dimension(vectors, queries)
    metric = choose_metric(arguments.metric, vectors)
    with stage(f"Reading {vectors.name}"):
        count = vectors.count

    factory = _factory(arguments, vectors, metric)
    index = _create(factory, vectors.d, metric)
    inverted = faiss.extract_index_ivf(index)
    inverted.nprobe = choose_nprobe(arguments.nprobe, inverted.nlist)
    _train(index, vectors, queries)
    _add(index, vectors)
    with stage(f"Writing {target}"):
        faiss_lod.write_index(index, str(target))

    size = target.stat().st_size
    show(
        [
            *(f"Note: {note}" for note in reading_notes(vectors, queries)),
            f"Indexed {count:,} vectors of d={vectors.d} in {time.perf_counter() - started:.1f} s: "
            f"{factory}, {metric.title}, nprobe={inverted.nprobe}",
            f"Wrote {target}: {byte_size(size)}, {size / count:,.1f} bytes a vector",
        ]
    )


def _checked_target(name: str) -> Path:
    target = Path(name)
    if not os.path.basename(name):
        raise CommandError(f"INDEX {name!r} names a directory; name a file")
    # `faiss-lod build *.npy` would otherwise destroy the second file.
    if is_vector_file_name(target):
        raise CommandError(
            f"INDEX {target} is named like a file of vectors; the order is VECTORS INDEX, and "
            f"{target.with_suffix('.index')} would do"
        )
    check_writable(target, "INDEX")
    return target


def _factory(arguments: argparse.Namespace, vectors: VectorFile, metric: Metric) -> str:
    factory = arguments.factory
    if factory is None:
        return make_plan(vectors.count, vectors.d, metric, arguments.bits, arguments.nlist, None).factory
    if "LODMSQ" not in factory:
        raise CommandError(f"--factory {factory!r} has no LODMSQ in it; try IVF1024,LODMSQ32x4")
    if metric.factory_prefix in factory:
        return factory
    # An id map has to stay outermost.
    return re.sub(r"^(IDMap2?,)?", rf"\1{metric.factory_prefix}", factory)


def _create(factory: str, d: int, metric: Metric) -> faiss.Index:
    try:
        index = faiss_lod.index_factory(d, factory, metric.faiss_type)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise CommandError(f"cannot make the index {factory!r}: {describe(error)}") from error
    is_id_map = isinstance(index, (faiss.IndexIDMap, faiss.IndexIDMap2))
    inner = index.index if is_id_map else index
    if not metric.normalized or not isinstance(inner, faiss.IndexRefine):
        return index
    # A factory string puts re-ranking outside L2norm, where it would rank by the vectors as they came.
    normalized = faiss.IndexPreTransform(faiss.NormalizationTransform(d), inner)
    return type(index)(normalized) if is_id_map else normalized


def _train(index: faiss.Index, vectors: VectorFile, queries: VectorFile | None) -> None:
    inverted = faiss.extract_index_ivf(index)
    with stage("Drawing the training sample"):
        sample = vectors.sample(training_size(vectors.count, vectors.d, inverted.nlist))
        tuning = {} if queries is None else {"xq_train": queries.sample(_TRAINING_QUERIES)}
    inverted.verbose = on_terminal()
    index.train(sample, **tuning)
    inverted.verbose = False


def _add(index: faiss.Index, vectors: VectorFile) -> None:
    """Add every vector, with its row number as its id."""
    with progress("Adding", vectors.count, "vectors") as bar:
        for chunk in vectors.chunks(max(1, _CHUNK_BYTES // (4 * vectors.d))):
            if isinstance(index, (faiss.IndexIDMap, faiss.IndexIDMap2)):
                index.add_with_ids(chunk, np.arange(index.ntotal, index.ntotal + len(chunk)))
            else:
                index.add(chunk)
            bar.update(len(chunk))
