"""Recall 10@10 against stock PQ, OPQ and FastScan at the same bytes, for both metrics.

Each stock index probes until it has scanned at least a tenth of the vectors, and we scan at most a tenth.
The stock figures take long and do not depend on us, so they are kept in --out and reused.
"""

from __future__ import annotations

import json
from typing import Any

import faiss

import faiss_lod

from . import report, sets
from .budget import recall_within
from .peers import FaissPeer, nprobe_scanning, stock_codes

SHARE = 0.1
METRICS = {"ip": sets.IP, "l2": sets.L2}


def stock_recalls(data: sets.DataSet, nlist: int, size: int, metric: int, lists: dict[int, Any]) -> dict[str, float]:
    factories = {
        "PQ": stock_codes(data.d, nlist, size, "x8np"),
        "OPQ": stock_codes(data.d, nlist, size, "x8np", rotate=True),
        "FastScan": stock_codes(data.d, nlist, 2 * size, "x4fsr"),
    }
    recalls, xq = {}, data.reported.xq
    for name, factory in factories.items():
        peer = FaissPeer(name, factory, data.xb, metric, None if name == "OPQ" else lists)
        nprobe = nprobe_scanning(peer, xq, SHARE * len(data.xb))
        nprobe += peer.scanned(xq, nprobe) < SHARE * len(data.xb)
        recalls[name] = data.reported.recall(peer.searches(nprobe)[0](xq), metric)
    return recalls


def main() -> None:
    parser = sets.parser(__doc__, ["movielens", "glove", "glove-raw", "minilm", "gpt2", "fashion"])
    parser.add_argument("--bytes", type=int, nargs="+", default=[16, 32, 64])
    parser.add_argument("--stock-only", action="store_true")
    parser.add_argument("--xq-train", action="store_true", help="train our index with the tuning queries")
    parser.add_argument("--metrics", choices=METRICS, nargs="+", default=list(METRICS))
    arguments = parser.parse_args()
    kept, rows = arguments.out / f"stock-{faiss.__version__}", []
    for name in arguments.sets:
        data = sets.load(name, arguments.data)
        nlist = max(data.nlist, 50)  # with fewer lists, one alone is over the share
        for metric_name in arguments.metrics:
            metric = METRICS[metric_name]
            lists: dict[int, Any] = {}
            for size in arguments.bytes:
                cell = f"{data.name}-{metric_name}-{size}"
                if not (kept / f"{cell}.json").exists():
                    report.save_json(kept, cell, stock_recalls(data, nlist, size, metric, lists))
                if arguments.stock_only:
                    continue
                index = faiss_lod.index_factory(data.d, f"IVF{nlist},LODMSQ{size}", metric)
                index.train(data.xb, xq_train=data.tuning.xq if arguments.xq_train else None)
                index.add(data.xb)
                ours, theirs = (
                    recall_within(index, data.reported, SHARE)[0],
                    json.loads((kept / f"{cell}.json").read_text()),
                )
                row = {"set": data.name, "metric": metric_name, "bytes": size, "ours": ours, **theirs}
                rows.append(row | {"lead": ours - max(theirs.values())})
                report.save_json(arguments.out, "stock", rows)
    report.print_table(rows)


if __name__ == "__main__":
    main()
