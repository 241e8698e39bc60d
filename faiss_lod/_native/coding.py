"""The calls that take vectors to records and back. `model` is a lod_model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.threads import spread
from .binding import kernel_table, lib, pointer, slowdown, succeed
from .lists import Records, list_order

_FIRST = pointer(np.zeros(1, np.int64))


def _by_list(model: Any, lists: np.ndarray, call: Callable[[Any, int], int]) -> None:
    order = list_order(lists, model.partition.nlist)
    d, rows = model.partition.d, model.encoder.rows
    seconds = 2e-7 + d * 4e-9 + rows * d * 3e-11 + model.trellis.count * 1e-8
    spread(lambda part: succeed(call(pointer(order[part]), part.stop - part.start)), len(lists), seconds * slowdown())


def encode(model: Any, x: np.ndarray, records: Records) -> None:
    """Fills the tags and the codes."""
    kernel, rows, out = kernel_table(), pointer(x), records.struct()
    if len(x) == 1:
        succeed(lib.lod_encode(kernel, model, rows, _FIRST, 1, out))
    else:
        _by_list(model, records.lists, lambda order, count: lib.lod_encode(kernel, model, rows, order, count, out))


def measure(model: Any, x: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """(4, n): λ, and the a, b and c of z = a - bλ + cλ²."""
    terms = np.empty((len(x), 4), np.float32)
    inputs = kernel_table(), model, pointer(x), pointer(lists)
    _by_list(model, lists, lambda order, count: lib.lod_measure(*inputs, order, count, pointer(terms)))
    return terms.T


def decode(model: Any, records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each record's values in the coded directions, its λ̂ and its ẑ."""
    count = len(records.ids)
    out = np.empty((count, model.decoder.rows), np.float32), np.empty(count, np.float32), np.empty(count, np.float32)
    succeed(lib.lod_decode(kernel_table(), model, records.struct(), *map(pointer, out)))
    return out
