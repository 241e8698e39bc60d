"""Joins the results of shards in the order that one index gives: by score, and then by id."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WORST = np.finfo(np.float32).max


class Candidates(NamedTuple):
    """All (n, width). A cost is a squared distance, which the codes can put below zero, or an inner product
    negated. An empty place has id -1 and the worst cost."""

    costs: np.ndarray
    ids: np.ndarray
    fine_costs: np.ndarray | None = None  # by the re-ranking rows


def best_of(parts: Sequence[Candidates], width: int) -> Candidates:
    """At most `width` candidates for each query, best first."""
    costs, ids, fine_costs = (None if side[0] is None else np.hstack(side) for side in zip(*parts, strict=True))
    assert costs is not None and ids is not None
    order = np.argsort(costs, axis=1, kind="stable")
    # Sorting by two keys is several times slower, and few queries need it.
    ranked = np.take_along_axis(costs, order[:, : width + 1], 1)
    tied = (ranked[:, 1:] == ranked[:, :-1]).any(1)
    order[tied] = np.lexsort((ids[tied].view(np.uint64), costs[tied]))
    places = order[:, :width] + np.arange(len(order))[:, None] * order.shape[1]
    return Candidates(costs.take(places), ids.take(places), None if fine_costs is None else fine_costs.take(places))


def write_results(parts: Sequence[Candidates], depth: int, is_l2: bool, D: np.ndarray, I: np.ndarray) -> None:
    """Re-ranking sees only the `depth` best of all the workers' candidates, as it would in one index."""
    costs, ids, fine_costs = best_of(parts, depth)
    if fine_costs is not None:
        costs, ids, _ = best_of([Candidates(fine_costs, ids)], I.shape[1])
    found = ids.shape[1]
    D[:, :found], D[:, found:] = (np.maximum(costs, 0), WORST) if is_l2 else (-costs, -WORST)
    I[:, :found], I[:, found:] = ids, -1
