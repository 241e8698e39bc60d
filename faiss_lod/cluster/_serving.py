"""A worker's side of a search: its shards stay mapped between calls, and answer as one."""

from __future__ import annotations

import mmap
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from distributed import get_worker

from .._engine import saving
from .._engine.wrappers.base import layers
from .._engine.wrappers.labelled import Labelled
from .._engine.wrappers.pretransform import as_scanned
from .._engine.wrappers.refine import Refine
from .._faiss.surface import layer_of
from .._storage import files
from . import _directory as directory
from ._directory import Shard
from ._encoding import forget_trained, trained_index
from ._ranking import WORST, Candidates, best_of
from ._workers import worker_threads

CROWDED = 0.6  # of a worker's memory limit; Dask pauses it at 0.8


@dataclass(frozen=True)
class Share:
    """The shards that one task searches."""

    holder: str  # the client's object, for whose lifetime they stay open
    folder: Path
    trained: Shard
    shards: tuple[Shard, ...]
    address: str | None  # the worker that they are meant for


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class _OpenShard:
    def __init__(self, folder: Path, shard: Shard, trained: Any) -> None:
        self.shard, self.path = shard, folder / shard.name
        self.stamp = _stamp(self.path)
        with open(directory.check(folder, shard), "rb") as file:
            self.mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        *wrappers, self.core = layers(saving.read(files.MemorySource(self.mapping, str(self.path))))
        # Every file holds the same training, which can outweigh the lists, so keep one copy.
        shared = layers(layer_of(trained))[-1]
        self.core.install(shared.model, self.core.lists)
        self.core.router = shared.router
        self._store = next((layer.store for layer in wrappers if isinstance(layer, Refine)), None)
        # Under a wrapper with labels, the lists hold positions, not ids.
        self._id_offset = shard.first if any(isinstance(layer, Labelled) for layer in wrappers) else 0
        self._is_l2 = self.core.is_l2

    def scan(self, x: np.ndarray, probes: np.ndarray | None, nprobe: int, depth: int) -> Candidates:
        shape = len(x), min(depth, self.shard.count)
        scores, ids = np.empty(shape, np.float32), np.empty(shape, np.int64)
        self.core.searcher.search(x, scores, ids, nprobe, probes=probes, clamp=False)
        if self._id_offset:
            np.add(ids, self._id_offset, out=ids, where=ids >= 0)
        return Candidates(scores if self._is_l2 else -scores, ids)

    def rescore(self, x: np.ndarray, ids: np.ndarray, fine_costs: np.ndarray) -> None:
        """Fills in the costs of the candidates that are this shard's."""
        assert self._store is not None
        is_ours = (ids >= self.shard.first) & (ids < self.shard.stop)
        pairs = np.nonzero(is_ours)[0], ids[is_ours] - self.shard.first
        rows = self._store.native()
        scores = self._store.score(x, *pairs) if rows is None else rows.score(x, *pairs, self._is_l2)
        fine_costs[is_ours] = scores if self._is_l2 else -scores


class _Holding:
    """What one worker keeps open for one holder."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[Shard, _OpenShard] = {}
        self.trained: Any = None

    def open(self, share: Share, *, alone: bool) -> list[_OpenShard]:
        """A file that has changed since it was opened is checked afresh. `alone` closes all others."""
        with self._lock:
            self.trained = self.trained or trained_index(share.folder, share.trained)
            for shard in share.shards:
                known = self._open.get(shard)
                if known is None or known.stamp != _stamp(known.path):
                    self._open[shard] = _OpenShard(share.folder, shard, self.trained)
            if alone:
                self._open = {shard: self._open[shard] for shard in share.shards}
            return [self._open[shard] for shard in share.shards]

    def relieve(self) -> None:
        """Dask counts mapped pages as a worker's own, and would pause it for good. Pages given up here stay
        in the page cache."""
        worker = get_worker()
        limit = worker.memory_manager.memory_limit
        if limit and hasattr(mmap, "MADV_DONTNEED") and worker.monitor.get_process_memory() > CROWDED * limit:
            for shard in list(self._open.values()):
                shard.mapping.madvise(mmap.MADV_DONTNEED)


_holdings: dict[tuple[str, str], _Holding] = {}  # by holder and worker, as workers can share a process


def _open(share: Share) -> tuple[_Holding, list[_OpenShard]]:
    address = get_worker().address
    holding = _holdings.setdefault((share.holder, address), _Holding())
    return holding, holding.open(share, alone=address == share.address)


def open_share(share: Share) -> None:
    _open(share)


def close_shares(holder: str, folder: Path) -> None:
    for key in list(_holdings):
        if key[0] == holder:
            _holdings.pop(key, None)
    forget_trained(folder)


def search_share(share: Share, x: np.ndarray, nprobe: int, depth: int) -> Candidates:
    """The `depth` best by the codes, with their re-ranking costs too if the index has rows."""
    holding, shards = _open(share)
    *wrappers, core = layers(trained := layer_of(holding.trained))
    with worker_threads():
        x = np.require(x, requirements=("C", "A"))
        inside = as_scanned(trained, x)
        probes = core.probes(inside, nprobe) if len(shards) > 1 else core.quantizer_probes(inside, nprobe)
        best: Candidates | None = None
        for shard in shards:
            found = shard.scan(inside, probes, nprobe, depth)
            best = found if best is None else best_of([best, found], depth)
            holding.relieve()
        assert best is not None
        if not any(isinstance(layer, Refine) for layer in wrappers):
            return best
        fine_costs = np.full(best.ids.shape, WORST)
        for shard in shards:
            shard.rescore(x, best.ids, fine_costs)
            holding.relieve()
        return best._replace(fine_costs=fine_costs)
