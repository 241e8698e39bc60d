"""From a factory string to an index that is trained on a sample of a file, and then holds all of it."""

import re
from typing import Any, NamedTuple

import faiss
import numpy as np

import faiss_lod

from ..._support.errors import BadArgument
from ..errors import CommandError, describe
from ..filling import Input, fill, in_file
from ..metrics import Metric
from ..output import on_terminal, stage
from ..plan import training_size

TRAINING_QUERIES = 10_000
_ID_MAPS = (faiss.IndexIDMap, faiss.IndexIDMap2)
_NORMALIZATION = "L2[nN]orm,"
# An id map has to stay outermost.
_START = r"^(IDMap2?,)?"


class Built(NamedTuple):
    index: Any
    factory: str
    #: What the user should hear about how it was chosen.
    report: list[str]


def named(factory: str, metric: Metric) -> str:
    """The factory string with the normalization that the metric needs."""
    return factory if re.search(_NORMALIZATION, factory) else re.sub(_START, rf"\1{metric.factory_prefix}", factory)


def count_lists(factory: str, d: int, metric: Metric) -> int:
    return faiss.extract_index_ivf(_create(factory, d, metric)).nlist


def _create(factory: str, d: int, metric: Metric) -> Any:
    if "LODMSQ" not in factory:
        raise CommandError(f"--factory {factory!r} has no LODMSQ in it; try IVF1024,LODMSQ32x4")
    index = _parsed(named(factory, metric), d, metric)
    if not metric.normalized or not isinstance(_inside_id_map(index), faiss.IndexRefine):
        return index
    # A factory string puts re-ranking outside L2norm, where it would rank by the vectors as they came.
    index = _parsed(re.sub(_START + _NORMALIZATION, r"\1", factory), d, metric)
    normalized = faiss.IndexPreTransform(faiss.NormalizationTransform(d), _inside_id_map(index))
    return type(index)(normalized) if isinstance(index, _ID_MAPS) else normalized


def _parsed(factory: str, d: int, metric: Metric) -> Any:
    try:
        return faiss_lod.index_factory(d, factory, metric.faiss_type)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise CommandError(f"cannot make the index {factory!r}: {describe(error)}") from error


def _inside_id_map(index: Any) -> Any:
    return index.index if isinstance(index, _ID_MAPS) else index


class Builder:
    """The rows `held_out` stay out of the training sample."""

    def __init__(
        self, source: Input, metric: Metric, nlist: int, queries: np.ndarray | None, held_out: np.ndarray | None = None
    ) -> None:
        self._source, self._metric, self._queries, vectors = source, metric, queries, source.vectors
        self._rows = vectors.sample_rows(training_size(vectors.count, vectors.d, nlist))
        self._holds_out = held_out is not None
        if held_out is not None:
            self._rows = np.setdiff1d(self._rows, held_out)
        self._sample: np.ndarray | None = None

    def trained(self, factory: str) -> Any:
        vectors = self._source.vectors
        index = _create(factory, vectors.d, self._metric)
        if self._sample is None:
            with stage("Drawing the training sample"):
                self._sample = vectors.take(self._rows)
        inverted = faiss.extract_index_ivf(index)
        inverted.verbose = on_terminal()
        if self._holds_out:  # FAISS would complain of a small file that the held-out rows take below its liking
            inverted.cp.min_points_per_centroid = 1
        try:
            index.train(self._sample, **({} if self._queries is None else {"xq_train": self._queries}))
        except BadArgument as error:
            raise in_file(error, vectors, self._rows) from error
        inverted.verbose = False
        return index

    def release_sample(self) -> None:
        self._sample = None

    def filled(self, trained: Any) -> Any:
        index = faiss_lod.IndexTextIds(trained) if self._source.has_texts else trained
        fill(index, self._source)
        return index
