"""What one search asks for."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._native.selectors import Filter


class Plan:
    """None leaves a value to the index. Each wrapper adds its part on the way in."""

    nprobe: int | None = None
    max_codes: int | None = None
    k_factor: float | None = None
    quantizer_params: Any = None
    probes: np.ndarray | None = None  # (n, nprobe): each query's lists, where the caller has chosen them
    selector: Any = None
    labels: np.ndarray | None = None  # the selector speaks of labels[id]
    shift = 0  # plus this
    is_refined = False  # finer rows will score the results again
    most_empty_lists = 0  # a range search ends after so many lists in a row without a match; 0 for never
    widening = 0.0  # it also returns what lies within this many of the codes' error bounds of its radius
    own_scores: np.ndarray | None = None  # for that: each query's product with itself, before any transform

    def cache_key(self, k: int) -> tuple[object, ...] | None:
        """Equal for plans that one prepared search can serve, with its selector replaced. None if no other can."""
        if self.quantizer_params is not None or self.probes is not None or self.labels is not None:
            return None
        return k, self.nprobe, self.max_codes, self.k_factor, self.selector is None, self.shift, self.is_refined

    def filter(self) -> Filter | None:
        return None if self.selector is None else Filter(self.selector, self.labels, self.shift)
