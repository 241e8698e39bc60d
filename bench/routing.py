"""The share of the vectors that must be scanned for the probed lists to hold a share of the true top 10.

There are 2 √n lists. The four rules and spilling are the index's. Balanced lists are not in it; this shows what they
would give.
"""

from __future__ import annotations

from typing import Any

import faiss
import numpy as np

from faiss_lod._codec.split import row_dots
from faiss_lod._routing import router, rules
from faiss_lod._routing.partition import Partition

from . import report, sets

RECALLS = (0.9, 0.95, 0.99)
CANDIDATES = 32


def reach(data: sets.DataSet, partition: Partition, *assignments: np.ndarray) -> str:
    """At the least nprobe that reaches each recall. A spilled vector is scanned twice."""
    nlist = len(partition.centres)
    probes = partition.route(data.reported.xq, nlist, is_l2=False)
    sizes = np.bincount(np.concatenate(assignments), minlength=nlist)[probes]
    ranks = [np.take_along_axis(np.argsort(probes), lists[data.reported.truth()], 1) for lists in assignments]
    lasts = np.quantile(np.min(ranks, 0), RECALLS, method="higher")
    return " ".join(f"{100 * sizes[:, : last + 1].sum(1).mean() / len(data.xb):.1f}" for last in lasts)


def balanced(partition: Partition, x: np.ndarray) -> tuple[Partition, np.ndarray]:
    """Raises a price on the crowded lists until they even out, and then takes the new means."""
    nlist, rows = len(partition.centres), np.arange(len(x))
    distances, near = faiss.knn(partition.internal(x), partition.centres, min(CANDIDATES, nlist))
    prices, step = np.zeros(nlist, np.float32), np.median(distances[:, 1] - distances[:, 0]) / 2
    for _ in range(40):
        lists = near[rows, (distances + prices[near]).argmin(1)]
        prices += step * np.clip(np.log((np.bincount(lists, minlength=nlist) + 1) * nlist / len(x)), -1, 1)
    return router.with_means(partition, x, lists, partition.centres), lists


def measure(data: sets.DataSet) -> dict[str, Any]:
    x, parameters = data.xb, faiss.ClusteringParameters()
    parameters.niter = 10
    partition = router.cluster(x, round(2 * len(x) ** 0.5), parameters)
    lists, squared_norms = partition.nearest(x), row_dots(x, x) * partition.unit**2
    residual_norms = np.linalg.norm(partition.internal(x) - partition.centres[lists], axis=1)
    direction, spread = (
        rules.by_direction(partition, squared_norms, lists),
        rules.by_spread(partition, residual_norms, lists),
    )
    adaptive = rules.only_for_like_queries(spread, x[:: len(x) // 2048 + 1])
    usual = direction if rules.has_equal_norms(squared_norms) else adaptive
    ranked = {"centre": partition, "direction": direction, "spread": spread, "adaptive": adaptive}
    return {
        "set": data.name,
        **{name: reach(data, rule, lists) for name, rule in ranked.items()},
        "centre, balanced": reach(data, *balanced(partition, x)),
        "spilled": reach(data, usual, *partition.two_lists(x, lists).T),
    }


def main() -> None:
    arguments = sets.parser(__doc__, ["glove", "glove-raw", "minilm", "gpt2", "movielens"]).parse_args()
    rows = [measure(sets.load(name, arguments).under(sets.IP)) for name in arguments.sets]
    report.save_json(arguments.out, "routing", rows)
    print("Percent scanned for recalls of", ", ".join(map(str, RECALLS)))
    report.print_table(rows)


if __name__ == "__main__":
    main()
