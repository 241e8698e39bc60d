"""The ids that a selector lists, so that a removal can look them up and need not ask about every vector."""

from __future__ import annotations

from typing import Any

import faiss
import numpy as np

_COPY = "_faiss_lod_ids"
_LONGEST_COPY = 1 << 16  # ids; a selector of more pays for the pass over the index
_WIDEST_RANGE = 64


def _copied(address: Any, count: int) -> np.ndarray:
    return faiss.rev_swig_ptr(address, count).astype(np.int64) if count else np.empty(0, np.int64)


def copy_batches() -> None:
    """Python cannot see into an IDSelectorBatch, so each keeps a copy of its ids from now on."""
    original = getattr(construct := faiss.IDSelectorBatch.original_init, "faiss_lod_original", construct)

    def construct_and_copy(self: Any, count: int, address: Any) -> None:
        original(self, count, address)
        if count <= _LONGEST_COPY:
            vars(self)[_COPY] = _copied(address, count)

    construct_and_copy.faiss_lod_original = original  # type: ignore[attr-defined]
    faiss.IDSelectorBatch.original_init = construct_and_copy


def listed_ids(selector: Any) -> np.ndarray | None:
    if isinstance(selector, faiss.IDSelectorArray):
        return _copied(selector.ids, selector.n)
    if isinstance(selector, faiss.IDSelectorRange) and 0 <= selector.imax - selector.imin <= _WIDEST_RANGE:
        return selector.imin + np.arange(selector.imax - selector.imin, dtype=np.int64)
    return vars(selector).get(_COPY)
