"""Ten times the size, on generated vectors: each is a blend of two near real ones, plus noise.

It shows the lead over FastScan with the codes out of cache, how building grows, the memory that large
calls need, and 16,384 lists behind HNSW.
"""

from __future__ import annotations

import time
from typing import Any

import faiss
import numpy as np

import faiss_lod
from faiss_lod._codec.split import unit_rows
from faiss_lod._support.checks import spans

from . import report, sets
from .memory import allocated, extra_bytes
from .peers import FaissPeer, nprobe_scanning, stock_codes
from .timing import interleaved, threads

MANY_LISTS = 16_384
SHORT_K_MEANS = {"niter": 3, "max_points_per_centroid": 39}


def generated(real: np.ndarray, times: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    centres = real[rng.choice(len(real), 256, replace=False)]
    real = real[np.argsort(faiss.knn(real, centres, 1)[1][:, 0], kind="stable")]
    x = np.empty((times * len(real), real.shape[1]), np.float32)
    for rows in spans(len(x), 4 * x.shape[1]):
        first = rng.integers(len(real), size=len(x[rows]))
        second = np.clip(first + rng.integers(-200, 200, len(first)), 0, len(real) - 1)
        noise = rng.standard_normal(x[rows].shape, np.float32) * np.float32(0.3 / x.shape[1] ** 0.5)
        x[rows] = unit_rows(real[first] + real[second] / 2 + noise)
    return x


def growth(x: np.ndarray, factory: str) -> dict[str, Any]:
    before, start = allocated(), time.perf_counter()
    index = faiss_lod.index_factory(x.shape[1], factory, sets.IP)
    index.train(x)
    trained = time.perf_counter()
    adding = extra_bytes(lambda: index.add(x))
    row = {"vectors": len(x), "train, s": trained - start, "add, s": time.perf_counter() - trained}
    row |= {"bytes a vector": (allocated() - before) / len(x), "extra MB in add": adding / 2**20}
    return row | {"extra MB in search": extra_bytes(lambda: index.search(x[:500_000], sets.K)) / 2**20}


def race(queries: sets.Queries, peers: list[FaissPeer], vectors: float) -> list[dict[str, Any]]:
    nprobes = {peer: nprobe_scanning(peer, queries.xq, vectors) for peer in peers}
    searches = {peer: peer.searches(nprobe) for peer, nprobe in nprobes.items()}
    with threads(1):
        batch, single = (interleaved({p: (s[mode], queries.xq) for p, s in searches.items()}, 5) for mode in (0, 1))
    return [
        {
            **{"index": peer.factory, "build, s": peer.build_seconds},
            "scanned": round(peer.scanned(queries.xq, nprobes[peer])),
            "recall": queries.recall(searches[peer][0](queries.xq)),
            **{"batch, µs": batch[peer].median, "single, µs": single[peer].median},
        }
        for peer in peers
    ]


def main() -> None:
    parser = sets.parser(__doc__, ["glove"])
    parser.add_argument("--times", type=int, default=11)
    arguments = parser.parse_args()
    for name in arguments.sets:
        data = sets.load(name, arguments.data)
        x, M, nlist = generated(data.xb, arguments.times), data.d // 4, 1024
        ours = f"IVF{nlist},LODMSQ{M}x4"
        rows = [growth(x[:count], ours) for count in (len(data.xb), len(x))]
        report.print_table(rows)
        lists: dict[Any, Any] = {}
        peers = [FaissPeer("ours", ours, x)]
        peers += [FaissPeer(kind, stock_codes(data.d, nlist, M, f"x4{kind}"), x, lists=lists) for kind in ("fs", "fsr")]
        peers.append(FaissPeer("ours", f"IVF{MANY_LISTS}_HNSW32,LODMSQ{M}x4", x, clustering=SHORT_K_MEANS))
        raced = race(sets.Queries(x, data.reported.xq), peers, 0.02 * len(x))
        report.print_table(raced)
        report.save_json(arguments.out, f"scale-{data.name}", {"generated": True, "growth": rows, "search": raced})


if __name__ == "__main__":
    main()
