"""The codes alone, against FastScan and ScaNN at the same bits and as many vectors scanned."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from typing import Any

import faiss
import numpy as np

import faiss_lod

from . import report, sets
from .memory import allocated
from .peers import FaissPeer, ScannPeer, nprobe_scanning, stock_codes
from .timing import interleaved, threads


def built(make: Callable[[], Any]) -> Any:
    before = allocated()
    peer = make()
    peer.bytes_in_memory = allocated() - before
    return peer


def fast_scans(data: sets.DataSet, M: int, metric: int) -> list[Any]:
    factories = {
        "faiss-lod": f"IVF{data.nlist},LODMSQ{M}x4",
        **{f"FastScan {kind}": stock_codes(data.d, data.nlist, M, f"x4{kind}") for kind in ("fs", "fsr")},
    }
    return [built(lambda named=named: FaissPeer(*named, data.xb, metric)) for named in factories.items()]


def race(data: sets.DataSet, peers: list[Any], rounds: int, metric: int = sets.IP, **options: Any) -> Iterator[dict]:
    xq, work = data.reported.xq, peers[0].scanned(data.tuning.xq, round(data.nlist / 10))
    searches = {peer.name: peer.searches(nprobe_scanning(peer, data.tuning.xq, work), **options) for peer in peers}
    if not options:
        yield {"measure": "recall 10@10", **{n: data.reported.recall(s[0](xq), metric) for n, s in searches.items()}}
    for mode, queries in enumerate((xq, xq[:300])):
        times = interleaved({name: (pair[mode], queries) for name, pair in searches.items()}, rounds)
        ours, *others = (timing.median for timing in times.values())
        yield {
            "measure": ("batch", "single")[mode] + ", µs",
            **{name: f"{t.median:.1f} ± {(t.high - t.low) / 2:.1f}" for name, t in times.items()},
            "over FastScan": min(others[:2]) / ours,
            "over ScaNN": others[2] / ours if others[2:] else None,
        }


def thread_gain(data: sets.DataSet, peers: list[Any], rounds: int) -> dict[str, Any]:
    def on(count: int, peer: Any) -> Callable[[np.ndarray], None]:
        def search(xq: np.ndarray) -> None:
            faiss.omp_set_num_threads(count)
            peer.searches(round(data.nlist / 10))[0](xq)

        return search

    xq = np.vstack([data.reported.xq, data.tuning.xq])
    times = interleaved({(p.name, n): (on(n, p), xq) for p in peers for n in (1, 2)}, rounds)
    faiss.omp_set_num_threads(1)
    return {
        "measure": "two threads over one",
        **{p.name: times[p.name, 1].median / times[p.name, 2].median for p in peers},
    }


def measure(data: sets.DataSet, rounds: int) -> Iterator[dict[str, Any]]:
    M, count = data.d // 4, len(data.xb)
    peers = fast_scans(data, M, sets.IP)
    scann = ScannPeer(data.xb, data.nlist, M, 0.2 * (100 / data.d) ** 0.5, spherical=True, reranks=False)
    yield from race(data, [*peers, scann], rounds)
    tenth = faiss.IDSelectorBitmap(np.packbits(np.random.default_rng(0).random(count) < 0.1, bitorder="little"))
    for label, rows in {
        "k = 100": race(data, [*peers, scann], rounds, k=100),
        "k = 1000": race(data, [*peers, scann], rounds, k=1000),
        "a selector that passes 10%": race(data, peers, rounds, selector=tenth),
        "L2": race(data, fast_scans(data, M, sets.L2), rounds, sets.L2),
    }.items():
        yield from (row | {"measure": f"{label}: {row['measure']}"} for row in rows)
    if (os.cpu_count() or 1) > 1:
        yield thread_gain(data, [*peers, scann], rounds)
    rotated = FaissPeer("OPQ, FastScan", stock_codes(data.d, data.nlist, M, "x4fsr", rotate=True), data.xb)
    yield {"measure": "train and add, s", **{peer.name: peer.build_seconds for peer in (*peers, scann, rotated)}}
    yield {"measure": "bytes a vector on disk", **{p.name: faiss.serialize_index(p.index).size / count for p in peers}}
    yield {"measure": "bytes a vector in memory", **{peer.name: peer.bytes_in_memory / count for peer in peers}}


def main() -> None:
    parser = sets.parser(__doc__, ["glove", "minilm"])
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    results = {}
    for name in arguments.sets:
        data = sets.load(name, arguments.data)
        with threads(1):
            results[data.name] = list(measure(data, arguments.rounds))
        print(f"{data.name}, {data.d // 4 * 4} bits, kernel {faiss_lod.kernel()}")
        report.print_table(results[data.name])
    report.save_json(arguments.out, f"targets-{faiss_lod.kernel()}", results)


if __name__ == "__main__":
    main()
