"""The data sets: NAME.npz files with `xb` and `xq` in one folder, or any file that the command line reads."""

from __future__ import annotations

import argparse
import os
from dataclasses import dataclass, field
from pathlib import Path

import faiss
import numpy as np

from faiss_lod._training.validation import shared_counts
from faiss_lod._vectorfiles import open_vectors

IP, L2 = faiss.METRIC_INNER_PRODUCT, faiss.METRIC_L2
K = 10


@dataclass
class Queries:
    """Some queries, and their exact answers in one database."""

    xb: np.ndarray
    xq: np.ndarray
    _answers: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def truth(self, metric: int = IP, k: int = K) -> np.ndarray:
        if (metric, k) not in self._answers:
            self._answers[metric, k] = faiss.knn(self.xq, self.xb, k, metric)[1]
        return self._answers[metric, k]

    def recall(self, found: np.ndarray, metric: int = IP, k: int = K) -> float:
        """The share of the true top k among `found`."""
        return float(shared_counts(found, self.truth(metric, k)).mean() / k)


@dataclass
class DataSet:
    name: str
    xb: np.ndarray
    reported: Queries
    tuning: Queries  # for training and for choosing settings, never for a reported figure

    @property
    def d(self) -> int:
        return self.xb.shape[1]

    @property
    def nlist(self) -> int:
        """About 1,000 vectors a list, as in the paper."""
        return max(round(len(self.xb) / 1000), 1)


def parser(description: str | None, sets: list[str]) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("sets", nargs="*", default=sets, help="names in --data, or files with queries in them")
    arguments.add_argument("--data", type=Path, default=os.environ.get("FAISS_LOD_DATA", "data"))
    arguments.add_argument("--out", type=Path, default=Path("bench/results"), help="for JSON and plots")
    return arguments


def load(name: str, folder: Path) -> DataSet:
    path = Path(name) if Path(name).is_file() else folder / f"{name}.npz"
    file = open_vectors(path)
    if (queries := file.queries()) is None:
        raise SystemExit(f"{path} holds no queries; use an .npz with xb and xq, or an ann-benchmarks HDF5 file")
    xb, xq = file.read(0, file.count), queries.read(0, queries.count)
    if file.distance in ("angular", "cosine"):
        xb, xq = (x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30) for x in (xb, xq))
    reported = min(1000, len(xq) * 3 // 500 * 100 or len(xq) // 2)
    return DataSet(path.stem, xb, Queries(xb, xq[:reported]), Queries(xb, xq[reported : reported + 2000]))
