"""Where a query's microseconds go, and the scan's rate beside the machine's limits (x86, with a C compiler).

Each stage is the difference between two searches, one of which stops short of it.
"""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import faiss_lod

from . import report, sets
from .timing import interleaved, threads

DEPTH = 40


def limits() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "limits")
        subprocess.run(["cc", "-O2", "-mavx2", Path(__file__).with_name("limits.c"), "-o", program], check=True)
        look_up, cached, uncached = map(float, subprocess.check_output([program]).split())
    return {"look-ups a ns": 1 / look_up, "GB/s from 4 MB": 1 / cached, "GB/s from 512 MB": 1 / uncached}


def filled(x: np.ndarray, factory: str) -> Any:
    index = faiss_lod.index_factory(x.shape[1], factory, sets.IP)
    index.train(x)
    index.add(x)
    return index


def stages(data: sets.DataSet) -> dict[str, Any]:
    index = filled(data.xb, f"IVF{data.nlist},LODMSQ{data.d // 4}x4")
    nprobe = index.nprobe = data.nprobe
    refined = faiss.IndexRefineFlat(index, data.xb)
    refined.k_factor = DEPTH / sets.K
    tiny, xq, partition = filled(data.xb[:50, :2], "IVF1,LODMSQ2x4"), data.reported.xq, index._layer.model.partition
    nowhere = np.full((len(xq), nprobe), -1)

    def singly(target: Any) -> Callable[[np.ndarray], object]:
        return lambda queries: [target.search(query, sets.K) for query in queries[:, None]]

    runs = {
        "route": lambda q: partition.route(q, nprobe, is_l2=False),
        "prepare": lambda q: index.search_preassigned(q, 1, nowhere[: len(q)], None),
        "no survivors": lambda q: index.range_search(q, 3e38),
        "search": lambda q: index.search(q, sets.K),
        "refine": lambda q: refined.search(q, sets.K),
        "single": singly(index),
    }
    timed = {name: (run, xq) for name, run in runs.items()} | {"call": (singly(tiny), xq[:, :2].copy())}
    took = {name: timing.median for name, timing in interleaved(timed, 9).items()}
    scan, scanned = took["no survivors"] - took["prepare"] - took["route"], float(index.count_scanned(xq).mean())
    return {
        "coarse search": took["route"],
        "rotation and tables": took["prepare"],
        "scan": scan,
        "top-k and whole codes": took["search"] - took["no survivors"],
        "a query in a batch": took["search"],
        f"re-ranking {DEPTH} adds": took["refine"] - took["search"],
        "a query alone": took["single"],
        "of which the call from Python": took["call"],
        "vectors scanned": round(scanned),
        "scan, ns a vector": 1e3 * scan / scanned,
        "scan, look-ups a ns": scanned * index.settings["codebooks"] / scan / 1e3,
        "a query alone, GB/s of heads": scanned * index._layer.lists.shape.head / took["single"] / 1e3,
    }


def main() -> None:
    arguments = sets.parser(__doc__, ["glove", "minilm"]).parse_args()
    with threads(1):
        results = {name: stages(sets.load(name, arguments).under(sets.IP)) for name in arguments.sets}
    machine = limits()
    report.save_json(arguments.out, "stages", {"stages": results, "limits": machine})
    names = next(iter(results.values()))
    report.print_table([{"µs": name, **{key: row[name] for key, row in results.items()}} for name in names])
    report.print_table([machine])


if __name__ == "__main__":
    main()
