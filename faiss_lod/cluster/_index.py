"""The object that a client searches, and the two ways to get one."""

from __future__ import annotations

import heapq
import os
import secrets
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, NoReturn

import faiss
import numpy as np
from distributed import Client

from .._engine.wrappers.base import layers
from .._engine.wrappers.refine import Refine
from .._faiss.hooks.factory import index_factory, is_ours
from .._faiss.parameters import read_plan
from .._faiss.surface import layer_of
from .._support import checks
from .._support.errors import BadArgument, BadState, BadType, Unsupported
from .._training.trainer import MOST_QUERIES
from ._building import Run
from ._directory import Manifest, Shard, read_manifest
from ._inputs import opener
from ._ranking import write_results
from ._serving import Share, close_shares, open_share, search_share
from ._workers import Workers

_DEEPEST = 1 << 26  # as in IndexRefine


class ClusterIndex:
    """Shards on Dask workers, which answer as one index over all their vectors. Made by `build` and `load`.

    `close()`, or the end of a `with` block, frees the shards and stops any workers that were started for it.
    """

    __slots__ = (
        *("__weakref__", "_finalizer", "_folder", "_holder", "_k_factor", "_manifest", "_nlist", "_nprobe"),
        *("_placement", "_reranks", "_workers"),
    )

    def __init__(self, workers: Workers, folder: Path, manifest: Manifest) -> None:
        self._workers, self._folder, self._manifest, self._holder = workers, folder, manifest, secrets.token_hex(8)
        parts = layers(layer_of(index_factory(manifest.d, manifest.factory_string, manifest.metric)))
        self._nlist, self._reranks = parts[-1].nlist, any(isinstance(part, Refine) for part in parts)
        self._nprobe, self._k_factor = 1, 1.0
        self._placement: tuple[Manifest | None, list[str], list[Share]] = None, [], []
        # The collector may run in Dask's own thread, which cannot wait for itself.
        cleanup = threading.Thread(target=_release, args=(workers, self._holder, folder), daemon=True)
        self._finalizer = weakref.finalize(self, cleanup.start)
        self._finalizer.atexit = False
        try:
            self._open_shards()
        except BaseException:
            self.close()
            raise

    def __repr__(self) -> str:
        return f"<faiss_lod ClusterIndex d={self.d} ntotal={self.ntotal} in {self._folder}>"

    def __reduce__(self) -> NoReturn:
        raise Unsupported(f"a ClusterIndex cannot be pickled; call faiss_lod.cluster.load({str(self._folder)!r}) there")

    def __enter__(self) -> ClusterIndex:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._finalizer.detach():
            _release(self._workers, self._holder, self._folder)

    @property
    def d(self) -> int:
        return self._manifest.d

    @property
    def ntotal(self) -> int:
        return self._manifest.ntotal

    @property
    def metric_type(self) -> int:
        return self._manifest.metric

    @property
    def is_trained(self) -> bool:
        return True

    @property
    def nlist(self) -> int:
        return self._nlist

    @property
    def shard_paths(self) -> list[str]:
        """The shards' files, in the order of their ids. `faiss_lod.merge_files` makes one index of them."""
        return [str(self._folder / shard.name) for shard in self._manifest.shards]

    @property
    def nprobe(self) -> int:
        return self._nprobe

    @nprobe.setter
    def nprobe(self, value: int) -> None:
        self._nprobe = checks.integer("nprobe", value, 0)  # as in FAISS, it is a search that refuses 0

    @property
    def k_factor(self) -> float:
        """Re-ranking looks at the best k * k_factor of all the shards together."""
        return self._k_factor

    @k_factor.setter
    def k_factor(self, value: float) -> None:
        self._k_factor = self._checked_factor(value)

    def _checked_factor(self, value: float) -> float:
        if not self._reranks:
            raise BadArgument(f"k_factor={value} needs re-ranking; build with a factory string that ends in ',RFlat'")
        return checks.real("k_factor", value, 1, 1e30)

    def _require_open(self, action: str) -> None:
        if not self._finalizer.alive:
            raise BadState(f"{action} needs an open index, and this one is closed; call faiss_lod.cluster.load again")
        self._workers.require_running()

    def _shares(self, manifest: Manifest) -> list[Share]:
        roster = self._workers.roster()
        placed, addresses, shares = self._placement
        if placed is not manifest or addresses != roster:
            hands = zip_longest(_deal(manifest.shards, max(len(roster), 1)), roster)  # Dask waits for a first worker
            shares = [Share(self._holder, self._folder, manifest.trained, hand, to) for hand, to in hands if hand]
            self._placement = manifest, roster, shares
        return shares

    def _on_shares(self, manifest: Manifest, work: Any, *args: Any) -> list[Any]:
        workers = self._workers
        return workers.gather([workers.submit(work, s, *args, near=s.address) for s in self._shares(manifest)])

    def _open_shards(self) -> None:
        self._on_shares(self._manifest, open_share)

    def _probing(self, params: Any, k: int) -> tuple[int, float]:
        """The nprobe and k_factor of one search."""
        plan = read_plan(params, k)
        asked = {"sel": plan.selector, "max_codes": plan.max_codes or None, "quantizer_params": plan.quantizer_params}
        for name, value in asked.items():
            if value is not None:
                raise Unsupported(f"params.{name} does not apply to shards on workers; pass nprobe and k_factor only")
        nprobe = self._nprobe if plan.nprobe is None else plan.nprobe
        if not nprobe:
            raise BadArgument("nprobe=0 would search nothing; set nprobe to at least 1")
        factor = self._k_factor if plan.k_factor is None else self._checked_factor(plan.k_factor)
        return min(nprobe, self._nlist), factor

    def search(
        self, x: np.ndarray, k: int, *, params: Any = None, D: np.ndarray | None = None, I: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best k scores, float32, and their row numbers, int64, for each row of x: (n, k), best first."""
        self._require_open("search")
        manifest = self._manifest
        x, k = checks.matrix("x", x, manifest.d), checks.integer("k", k, 1, checks.MAX_K)
        D, I = checks.output("D", D, (len(x), k), checks.FLOAT32), checks.output("I", I, (len(x), k), checks.INT64)
        nprobe, factor = self._probing(params, k)
        depth = max(min(int(k * factor + 1e-4), manifest.ntotal, _DEEPEST), k)
        # Dask warns of a task above 10 MB.
        for rows in checks.spans(len(x), max(8 * manifest.d, 16 * depth, 8 * nprobe)):
            parts = self._on_shares(manifest, search_share, checks.float32(x[rows]), nprobe, depth)
            write_results(parts, depth, manifest.metric == faiss.METRIC_L2, D[rows], I[rows])
        return D, I

    def append(self, vectors: Any, *, shard_size: int | None = None, verbose: bool = True) -> range:
        """Encodes more vectors into new shards, and returns their ids. All become visible, or none. The
        arguments are those of `build`."""
        self._require_open("append")
        shard_size, opened = _shard_size(shard_size), opener(vectors)(self._workers)
        self._manifest = manifest = Run(self._workers, self._folder, opened, shard_size, verbose).append(self._manifest)
        self._open_shards()
        return range(manifest.ntotal - opened.count, manifest.ntotal)


def _deal(shards: tuple[Shard, ...], count: int) -> list[tuple[Shard, ...]]:
    """`count` hands with nearly as many vectors in each."""
    hands: list[list[Shard]] = [[] for _ in range(count)]
    loads = [(0, number) for number in range(count)]
    for shard in sorted(shards, key=lambda shard: -shard.count):
        load, number = loads[0]
        hands[number].append(shard)
        heapq.heapreplace(loads, (load + shard.count, number))
    return [tuple(hand) for hand in hands]


def _release(workers: Workers, holder: str, folder: Path) -> None:
    if not workers.is_owned and workers.client.status == "running":
        with suppress(OSError):  # workers that are gone hold nothing
            workers.client.run(close_shares, holder, folder, on_error="ignore")
    workers.close()


@contextmanager
def _connected(client: Client | None) -> Iterator[Workers]:
    workers = Workers(client)
    try:
        yield workers
    except BaseException:
        workers.close()
        raise


def _folder(directory: Any) -> Path:
    if not isinstance(directory, (str, os.PathLike)):
        raise BadType(f"directory is {directory!r}; pass a path")
    if "://" in os.fspath(directory):
        raise BadArgument(f"directory={directory!r} is a URL, which cannot be mapped; pass a path that workers share")
    return Path(directory).absolute()


def _shard_size(value: int | None) -> int | None:
    return None if value is None else checks.integer("shard_size", value, 1)


def _training_queries(xq_train: Any, d: int) -> np.ndarray | None:
    if xq_train is None:
        return None
    rows = checks.Rows(checks.matrix("xq_train", xq_train, d), "xq_train")
    return rows.sample(MOST_QUERIES, np.random.default_rng(0))


def build(
    vectors: Any,
    factory_string: str,
    directory: str | os.PathLike[str],
    *,
    metric: int,
    client: Client | None = None,
    shard_size: int | None = None,
    xq_train: np.ndarray | None = None,
    verbose: bool = True,
) -> ClusterIndex:
    """Trains on a sample of `vectors`, encodes them into shards on the workers, and opens the result. A
    vector's id is its row number. Run again with the same arguments, it keeps the shards that are saved.

    Args:
        vectors: An (n, d) Dask or NumPy array, or a list of vector files that the workers can read.
        factory_string: As for `faiss.index_factory`, such as "IVF4096,LODMSQ32x4".
        directory: Where the shards go. Every worker must see it under this path.
        metric: faiss.METRIC_INNER_PRODUCT or faiss.METRIC_L2.
        client: A `distributed.Client`. Without one, local workers run until the index is closed.
        shard_size: Vectors in a shard. By default the shards are equal, and divide evenly among the workers.
        xq_train: A sample of real queries, as for `train`.
        verbose: Whether to show progress on standard error.
    """
    open_vectors, folder, metric = opener(vectors), _folder(directory), checks.metric(metric)
    shard_size = _shard_size(shard_size)
    if not is_ours(factory_string):
        raise BadArgument(f"factory_string={factory_string!r} has no LODMSQ in it; pass one like 'IVF1024,LODMSQ32x4'")
    with _connected(client) as workers:
        opened = open_vectors(workers)
        if not opened.count:
            raise BadArgument("vectors has no rows, so there is nothing to train on; pass at least nlist vectors")
        queries = _training_queries(xq_train, opened.d)
        manifest = Run(workers, folder, opened, shard_size, verbose).build(factory_string, metric, queries)
        return ClusterIndex(workers, folder, manifest)


def load(directory: str | os.PathLike[str], *, client: Client | None = None) -> ClusterIndex:
    """Opens what `build` saved, on any number of workers. Each reads its shards through once, to check them."""
    folder = _folder(directory)
    with _connected(client) as workers:
        return ClusterIndex(workers, folder, workers.call(read_manifest, folder))
