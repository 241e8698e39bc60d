"""The four indexes of a comparison, each set up as a careful user would for the same bytes."""

import math
import time
from dataclasses import dataclass

import faiss
import numpy as np

import faiss_lod

from ..output import progress
from ..plan import Plan

# FAISS's 50 rounds on 65,536 vectors take many minutes for little more recall.
_OPQ_ROUNDS = 10
_OPQ_FIRST_KMEANS_ROUNDS = 10
_OPQ_VECTORS = 20_000


@dataclass(frozen=True)
class Contender:
    name: str
    factory: str
    index: faiss.Index
    build_seconds: float
    #: The size of the saved index for each vector: codes, ids and all that training learned.
    total_bytes: float

    @property
    def inverted(self) -> faiss.IndexIVF:
        return faiss.extract_index_ivf(self.index)

    def count_scanned(self, queries: np.ndarray) -> np.ndarray:
        """The number of vectors in each query's probed lists."""
        inverted = self.inverted
        if isinstance(inverted, faiss_lod.IndexIVFLODMSQ):
            return inverted.count_scanned(queries)
        if isinstance(self.index, faiss.IndexPreTransform):
            queries = self.index.chain.at(0).apply(queries)
        sizes = np.array([inverted.invlists.list_size(i) for i in range(inverted.nlist)])
        _, lists = inverted.quantizer.search(queries, inverted.nprobe)
        return sizes[lists].sum(axis=1)


def factories(plan: Plan, d: int) -> dict[str, str]:
    """Each contender's factory string, ours first. Stock codebooks must divide d, so zeros pad it."""
    lists, nibbles, octets = f"IVF{plan.nlist}", plan.bits // 4, math.ceil(plan.bits / 8)

    def padded(codebooks: int) -> int:
        return codebooks * math.ceil(d / codebooks)

    def pad(codebooks: int) -> str:
        return f"Pad{padded(codebooks)}," if d % codebooks else ""

    rotate = f"OPQ{octets}_{padded(octets)}" if d % octets else f"OPQ{octets}"
    # "np" skips polysemous training, which is slow and which this search does not use.
    return {
        "LOD-MSQ": plan.description,
        "IVFPQ": f"{pad(octets)}{lists},PQ{octets}np",
        "OPQ+IVFPQ": f"{rotate},{lists},PQ{octets}np",
        "FastScan": f"{pad(nibbles)}{lists},PQ{nibbles}x4fsr",
    }


def build_contenders(plan: Plan, training: np.ndarray, database: np.ndarray) -> list[Contender]:
    """Train every index on the same vectors, and fill it."""
    wanted = factories(plan, database.shape[1])
    contenders = []
    with progress("Building", len(wanted), "indexes") as bar:
        for name, factory in wanted.items():
            bar.set_description(f"Building {name}")
            index = faiss_lod.index_factory(database.shape[1], factory, plan.metric.faiss_type)
            started = time.perf_counter()
            if isinstance(index, faiss_lod.IndexIVFLODMSQ):
                index.train(training)
            else:
                _train_stock(index, training)
            index.add(database)
            seconds = time.perf_counter() - started
            size = faiss.serialize_index(index).nbytes / len(database)
            contenders.append(Contender(name, factory, index, seconds, size))
            bar.update()
    return contenders


def _train_stock(index: faiss.Index, training: np.ndarray) -> None:
    inverted = faiss.downcast_index(faiss.extract_index_ivf(index))
    # This changes no result. It stops a warning from C++ for each codebook on a small set.
    inverted.cp.min_points_per_centroid = inverted.pq.cp.min_points_per_centroid = 1
    if isinstance(index, faiss.IndexPreTransform):
        transform = faiss.downcast_VectorTransform(index.chain.at(0))
        if isinstance(transform, faiss.OPQMatrix):
            _train_rotation(transform, training)
        else:
            _spread_padding(transform)
    index.train(training)


def _spread_padding(pad: faiss.RemapDimensionsTransform) -> None:
    """The factory puts the zeros at the end, where they would waste whole codebooks."""
    even = faiss.RemapDimensionsTransform(pad.d_in, pad.d_out, True)
    faiss.copy_array_to_vector(faiss.vector_to_array(even.map), pad.map)


def _train_rotation(rotation: faiss.OPQMatrix, training: np.ndarray) -> None:
    rotation.niter, rotation.niter_pq_0 = _OPQ_ROUNDS, _OPQ_FIRST_KMEANS_ROUNDS
    rotation.max_train_points = _OPQ_VECTORS
    quantizer = faiss.ProductQuantizer(rotation.d_out, rotation.M, 8)
    quantizer.cp.min_points_per_centroid = 1
    rotation.pq = quantizer
    try:
        rotation.train(training)
    finally:
        # The rotation only borrows the quantizer, which ends with this call.
        rotation.pq = None
