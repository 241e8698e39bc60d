"""ScaNN, from the package scann-core."""

from __future__ import annotations

import tempfile
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from ..sets import L2, DataSet, K
from .base import DEPTHS, Peer, Search

# As ScaNN's autopilot sets them.
CENTRE_ANISOTROPY, CODEBOOK_SAMPLE = 2.5, 32_000
# How a label names each kind, and the tree's options.
CENTRES = {
    "spherical": ("spherical", {"spherical": True}),
    "anisotropic": ("", {"avq": CENTRE_ANISOTROPY}),
    "means": ("plain means", {}),
}


class ScannPeer(Peer):
    """`width` is the dimensions of a codebook, and `rows` the type of the rows that it re-ranks by, if any.
    `threshold` is the anisotropic one as it would be for unit vectors of 100 dimensions. `centres` is a key of
    CENTRES. `soar` stores each vector in a second list."""

    def __init__(
        self,
        data: DataSet,
        nlist: int,
        width: int,
        threshold: float,
        centres: str,
        rows: str | None = None,
        soar: bool = False,
        seed: int = 0,
    ) -> None:
        traits = [f"{nlist} lists", CENTRES[centres][0], f"width {width}", f"threshold {threshold}", rows]
        super().__init__(data, ", ".join(filter(None, [*traits, "SOAR" * soar])), seed, version("scann-core"))
        self.most, self._width, self._threshold, self._centres = nlist, width, threshold, centres
        self._rows, self._soar, self._seed = rows, soar, seed
        if rows:
            self.modes = tuple({"depth": depth} for depth in DEPTHS)

    def _build(self) -> Any:
        import scann

        xb, is_l2 = self.data.xb, self.data.metric == L2
        builder = scann.scann_ops_pybind.builder(xb, K, "squared_l2" if is_l2 else "dot_product")
        if is_l2:
            builder.l2_as_dot_product()
        builder.tree(
            self.most,
            1,
            training_sample_size=min(len(xb), max(100_000, 100 * self.most)),
            min_partition_size=10,
            quantize_centroids=bool(self._rows),
            **CENTRES[self._centres][1],
            **({"soar_lambda": 1.5, "overretrieve_factor": 1.5} if self._soar else {}),
        )
        scale = float(np.median(np.linalg.norm(xb[:10_000], axis=1))) * (100 / self.data.d) ** 0.5
        builder.score_ah(self._width, self._threshold * scale, training_sample_size=CODEBOOK_SAMPLE)
        if self._rows:
            builder.reorder(K, quantize=scann.ReorderType[self._rows.upper()])
        # The builder has no argument for the seed.
        config = builder.create_config().replace("num_children:", f"clustering_seed: {self._seed + 1} num_children:")
        return scann.scann_ops_pybind.create_searcher(xb, config, faiss.omp_get_max_threads())

    def _save(self, index: Any, path: Path) -> None:
        path.mkdir()
        index.serialize(str(path), relative_path=True)

    def _load(self, path: Path) -> Any:
        import scann

        return scann.scann_ops_pybind.load_searcher(str(path.resolve()))

    def saved_bytes(self) -> float:
        """Its files give each 4-bit code a byte, which is not held against it."""
        spare = sum(file.stat().st_size for file in self.path.glob("hashed_dataset*.npy")) / 2
        return super().saved_bytes() - spare / len(self.data.xb)

    @cached_property
    def _lists(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and sizes of the leaves, which only a saved searcher shows."""
        from scann.partitioning.partitioner_pb2 import SerializedPartitioner

        with tempfile.TemporaryDirectory() as folder:
            self.index.serialize(folder)
            saved = SerializedPartitioner.FromString(Path(folder, "serialized_partitioner.pb").read_bytes())
            sizes = np.bincount(np.load(Path(folder, "datapoint_to_token.npy")), minlength=self.most)
        return np.array([c.dimension or c.float_dimension for c in saved.kmeans.kmeans_tree.root.centers]), sizes

    def scanned(self, xq: np.ndarray, nprobe: int) -> float:
        centres, sizes = self._lists
        return float(sizes[np.argsort(-xq @ centres.T)[:, :nprobe]].sum(1).mean())

    def searches(self, nprobe: int, depth: int = 0, k: int = K) -> tuple[Search, Search]:
        searcher, depth = self.index, depth or k

        def batch(xq: np.ndarray) -> np.ndarray:
            if (threads := faiss.omp_get_max_threads()) == 1:
                return searcher.search_batched(xq, k, depth, nprobe)[0]
            searcher.set_num_threads(threads)
            return searcher.search_batched_parallel(xq, k, depth, nprobe)[0]

        return batch, lambda xq: [searcher.search(query, k, depth, nprobe) for query in xq]
