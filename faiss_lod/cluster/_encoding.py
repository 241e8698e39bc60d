"""The tasks of a build: train once, encode each piece where it lies, and gather the codes into shards."""

from __future__ import annotations

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._engine import saving
from .._faiss.hooks.factory import index_factory
from .._faiss.surface import index_over
from .._support.errors import BadArgument
from . import _directory as directory
from ._directory import Manifest, Shard
from ._inputs import Chunks, digest
from ._workers import worker_threads

_trained: dict[tuple[Path, Shard], Any] = {}  # the latest only
_trained_lock = threading.Lock()


class Encoded(NamedTuple):
    codes: list[np.ndarray]
    digest: int


def trained_index(folder: Path, trained: Shard) -> Any:
    """This process's one copy, which nobody may change."""
    with _trained_lock:
        if (folder, trained) not in _trained:
            _trained.clear()
            _trained[folder, trained] = index_over(saving.load(directory.check(folder, trained)))
        return _trained[folder, trained]


def forget_trained(folder: Path) -> None:
    for key in list(_trained):
        if key[0] == folder:
            _trained.pop(key, None)


def train(folder: Path, plan: Manifest, queries: np.ndarray | None, *sample: np.ndarray) -> Shard:
    index = index_factory(plan.d, plan.factory_string, plan.metric)
    with worker_threads():
        index.train(np.concatenate(sample), xq_train=queries)
    return directory.save(folder, plan.trained, index)


def encode(chunks: Chunks, folder: Path, trained: Shard) -> Encoded:
    index, codes, total = trained_index(folder, trained), [], 0
    with worker_threads(1):  # the worker's other threads have pieces of their own
        for first, chunk in chunks:
            try:
                codes.append(index.sa_encode(chunk))
            except BadArgument as error:
                raise BadArgument(f"counting rows from row {first} of vectors: {error}") from None
            total += digest(iter([(first, chunk)]))
    return Encoded(codes, total)


def count_encoded(piece: Encoded) -> int:
    return sum(map(len, piece.codes))


def assemble(folder: Path, trained: Shard, shard: Shard, *pieces: Encoded) -> Shard:
    index: Any = index_over(saving.load(directory.check(folder, trained)))
    for piece in pieces:
        for codes in piece.codes:
            index.add_sa_codes(codes, np.arange(len(codes)) + shard.first + index.ntotal)
    return directory.save(folder, replace(shard, digest=sum(piece.digest for piece in pieces) % 2**64), index)
