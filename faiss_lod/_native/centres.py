"""The two halves of a k-means step."""

from __future__ import annotations

import numpy as np

from .._support.threads import spread
from .binding import kernel_table, lib, pointer, slowdown, succeed
from .lists import list_order


def sum_by_list(x: np.ndarray, lists: np.ndarray, nlist: int) -> np.ndarray:
    sums = np.zeros((nlist, x.shape[1]))
    lib.lod_sum_by_list(pointer(x), pointer(lists), len(x), x.shape[1], pointer(sums))
    return sums


def nearest_among_neighbours(
    x: np.ndarray, lists: np.ndarray, centres: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """For each vector, the nearest centre in its list's row of `neighbours`."""
    (nlist, d), width = centres.shape, neighbours.shape[1]
    order, nearest = list_order(lists, nlist), np.empty_like(lists)
    inputs = kernel_table(), pointer(centres), d, pointer(neighbours), width, pointer(x), pointer(lists)

    def work(part: slice) -> None:
        succeed(lib.lod_reassign(*inputs, pointer(order[part]), part.stop - part.start, pointer(nearest)))

    spread(work, len(x), (1e-7 + width * d * 3e-11) * slowdown())
    return nearest
