"""Every index that we time, behind one small interface."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import faiss_lod

from .sets import IP, K
from .timing import interleaved

Search = Callable[[np.ndarray], np.ndarray]  # queries to ids


def stock_codes(d: int, nlist: int, M: int, kind: str, rotate: bool = False) -> str:
    """A stock factory string. Stock PQ needs d to be a multiple of M, so OPQ or zeros widen it."""
    wide = -(-d // M) * M
    prefix = f"OPQ{M}_{wide}," if rotate else f"Pad{wide}," if wide != d else ""
    return f"{prefix}IVF{nlist},PQ{M}{kind}"


def train_stock(index: Any, xb: np.ndarray, nbits: int, rounds: int = 8, sample: int = 20_000) -> None:
    """OPQ is told the real codebook size, which it otherwise takes to be 8 bits."""
    if isinstance(index, faiss.IndexPreTransform):
        transform = faiss.downcast_VectorTransform(index.chain.at(0))
        if isinstance(transform, faiss.OPQMatrix):
            quantizer = faiss.ProductQuantizer(transform.d_out, transform.M, nbits)
            transform.pq, transform.niter, transform.max_train_points = quantizer, rounds, sample
            transform.niter_pq_0 = 10
            transform.train(xb)
            transform.pq = None
    index.train(xb)


def add_through_blas(index: Any, xb: np.ndarray) -> None:
    """The codes that an 8-bit IVFPQ's `add` would store, found many times faster."""
    ivf = faiss.downcast_index(faiss.extract_index_ivf(index))
    x = xb if isinstance(index, faiss.IndexIVF) else faiss.downcast_VectorTransform(index.chain.at(0)).apply(xb)
    lists = ivf.quantizer.assign(x, 1)[:, 0]
    residuals = (x - ivf.quantizer.reconstruct_n(0, ivf.nlist)[lists]).reshape(len(x), ivf.pq.M, -1)
    words = faiss.vector_to_array(ivf.pq.centroids).reshape(ivf.pq.M, 256, -1)
    codes = [faiss.knn(residuals[:, m], words[m], 1)[1].astype(np.uint8) for m in range(ivf.pq.M)]
    ivf.add_sa_codes(np.hstack([lists.view(np.uint8).reshape(-1, 8)[:, : ivf.coarse_code_size()], *codes]))
    index.ntotal = ivf.ntotal


def at_level(level: int, search: Search) -> Search:
    """Runs a search with FAISS held to one instruction set."""

    def held(xq: np.ndarray) -> np.ndarray:
        usual = faiss.SIMDConfig.get_level()
        faiss.SIMDConfig.set_level(level)
        try:
            return search(xq)
        finally:
            faiss.SIMDConfig.set_level(usual)

    return held


class FaissPeer:
    """Ours or a stock index, with float32 rows to re-rank by. Stock indexes that are given the same
    `lists` run their identical k-means only once."""

    def __init__(
        self,
        name: str,
        factory: str,
        xb: np.ndarray,
        metric: int = IP,
        lists: dict[Any, Any] | None = None,
        xq_train: np.ndarray | None = None,
        clustering: dict[str, int] | None = None,
    ) -> None:
        self.name, self.factory, self.xb = name, factory, xb
        # By default FAISS compares even 1,000 queries of d=100 with the centres one by one, without BLAS.
        faiss.cvar.distance_compute_blas_threshold = 16 * xb.shape[1]
        start = time.perf_counter()
        self.index = faiss_lod.index_factory(xb.shape[1], factory, metric)
        self.ivf = faiss.extract_index_ivf(self.index)
        for setting, value in (clustering or {}).items():
            setattr(self.ivf.cp, setting, value)
        shape = self.ivf.nlist, self.ivf.d
        if lists and shape in lists:
            self.ivf.quantizer.add(lists[shape])
        if xq_train is None:
            train_stock(self.index, xb, 4 if "x4" in factory else 8)
        else:
            self.index.train(xb, xq_train=xq_train)
        if lists is not None:
            lists[shape] = self.ivf.quantizer.reconstruct_n(0, self.ivf.nlist)
        add_through_blas(self.index, xb) if "x8np" in factory else self.index.add(xb)
        self.build_seconds = time.perf_counter() - start
        self.nlist = self.ivf.nlist
        self._refined: Any = None
        self._levels: list[int] = []

    def scanned(self, xq: np.ndarray, nprobe: int) -> float:
        """Vectors a query, on average."""
        if isinstance(self.ivf, faiss_lod.IndexIVFLODMSQ):
            self.ivf.nprobe = nprobe
            return float(self.ivf.count_scanned(xq).mean())
        if isinstance(self.index, faiss.IndexPreTransform):
            xq = faiss.downcast_VectorTransform(self.index.chain.at(0)).apply(xq)
        sizes = np.array([self.ivf.get_list_size(number) for number in range(self.nlist)] + [0])
        return float(sizes[self.ivf.quantizer.search(xq, nprobe)[1]].sum(1).mean())

    def searches(self, nprobe: int, depth: int = 0, k: int = K, selector: Any = None) -> tuple[Search, Search]:
        """A batch search and a loop of single ones. `depth` candidates are re-ranked."""
        if depth and self._refined is None:
            self._refined = faiss.IndexRefineFlat(self.index, faiss.swig_ptr(self.xb))
        index = self._refined if depth else self.index
        options = {"params": faiss.SearchParametersIVF(nprobe=nprobe, sel=selector)} if selector else {}

        def set_up() -> None:
            self.ivf.nprobe = nprobe
            if depth:
                index.k_factor = depth / k

        def batch(xq: np.ndarray) -> np.ndarray:
            set_up()
            return index.search(xq, k, **options)[1]

        def singly(xq: np.ndarray) -> np.ndarray:
            set_up()
            return np.concatenate([index.search(query, k, **options)[1] for query in xq[:, None]])

        if "fs" not in self.factory:
            return batch, singly
        self._levels = self._levels or self._fastest_levels()
        return at_level(self._levels[0], batch), at_level(self._levels[1], singly)

    def _fastest_levels(self) -> list[int]:
        """For batches and for single queries, since AVX-512 slows some CPUs. FAISS_SIMD_LEVEL fixes both."""
        levels = {faiss.SIMDConfig.get_level()}
        if "FAISS_SIMD_LEVEL" not in os.environ and faiss.SIMDConfig.is_simd_level_available(faiss.SIMDLevel_AVX2):
            levels.add(faiss.SIMDLevel_AVX2)
        self.ivf.nprobe, fastest = min(self.nlist // 10 + 1, 64), []
        for search, count in (
            (lambda xq: self.index.search(xq, K), 500),
            (lambda xq: [self.index.search(query, K) for query in xq[:, None]], 100),
        ):
            times = interleaved({level: (at_level(level, search), self.xb[:count]) for level in levels}, 5)
            fastest.append(min(levels, key=lambda level: times[level].low))
        return fastest


class ScannPeer:
    """`threshold` is ScaNN's anisotropic one, relative to the vectors' typical norm."""

    name = "ScaNN"

    def __init__(
        self, xb: np.ndarray, nlist: int, codebooks: int, threshold: float, spherical: bool, reranks: bool
    ) -> None:
        import scann

        self.nlist, self.xb = nlist, xb
        self.factory = f"tree({nlist}, spherical={spherical}), threshold {threshold:.3g}"
        start = time.perf_counter()
        norm = float(np.median(np.linalg.norm(xb[:10_000], axis=1)))
        builder = scann.scann_ops_pybind.builder(xb, K, "dot_product")
        builder.tree(
            nlist,
            1,
            training_sample_size=min(len(xb), max(100_000, 100 * nlist)),
            spherical=spherical,
            quantize_centroids=reranks,
        )
        builder.score_ah(-(-xb.shape[1] // codebooks), anisotropic_quantization_threshold=threshold * norm)
        builder.set_n_training_threads(faiss.omp_get_max_threads())
        self.searcher = (builder.reorder(K) if reranks else builder).build()
        self.build_seconds = time.perf_counter() - start

    @cached_property
    def _lists(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and sizes of the leaves, which only a saved searcher shows."""
        from scann.partitioning.partitioner_pb2 import SerializedPartitioner

        with tempfile.TemporaryDirectory() as folder:
            self.searcher.serialize(folder)
            saved = SerializedPartitioner.FromString(Path(folder, "serialized_partitioner.pb").read_bytes())
            sizes = np.bincount(np.load(Path(folder, "datapoint_to_token.npy")), minlength=self.nlist)
        return np.array([c.dimension or c.float_dimension for c in saved.kmeans.kmeans_tree.root.centers]), sizes

    def scanned(self, xq: np.ndarray, nprobe: int) -> float:
        centres, sizes = self._lists
        return float(sizes[np.argsort(-xq @ centres.T)[:, :nprobe]].sum(1).mean())

    def searches(self, nprobe: int, depth: int = 0, k: int = K) -> tuple[Search, Search]:
        settings = {"final_num_neighbors": k, "pre_reorder_num_neighbors": depth or k, "leaves_to_search": nprobe}

        def batch(xq: np.ndarray) -> np.ndarray:
            if (threads := faiss.omp_get_max_threads()) == 1:
                return self.searcher.search_batched(xq, **settings)[0]
            self.searcher.set_num_threads(threads)
            return self.searcher.search_batched_parallel(xq, **settings)[0]

        def singly(xq: np.ndarray) -> np.ndarray:
            return [self.searcher.search(query, **settings)[0] for query in xq]

        return batch, singly


def nprobe_scanning(peer: Any, xq: np.ndarray, vectors: float) -> int:
    """The nprobe at which a peer scans nearest to this many vectors a query."""
    low, high = 1, peer.nlist
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if peer.scanned(xq, middle) < vectors else (low, middle)
    return min((low, high), key=lambda nprobe: abs(peer.scanned(xq, nprobe) - vectors))
