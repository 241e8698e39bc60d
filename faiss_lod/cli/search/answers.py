"""The results of some queries, and the rows that every form of output makes of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Id = int | str


class Answers(NamedTuple):
    #: The queries' own ids, or their row numbers.
    queries: Sequence[Id]
    #: (n, k), best first.
    scores: np.ndarray
    #: (n, k), as the index gives them: -1 where there is no result.
    numbers: np.ndarray
    #: The same as the user knows them.
    ids: list[list[Id]]

    def by_query(self) -> Iterator[tuple[Id, list[Id], list[float]]]:
        for query, scores, numbers, ids in zip(*self, strict=True):
            ranks = np.flatnonzero(numbers != -1)
            # By way of text, a float32 gains no false digits.
            yield query, [ids[rank] for rank in ranks], list(map(float, scores[ranks].astype(str)))

    def rows(self) -> Iterator[tuple[Id, int, Id, float]]:
        for query, ids, scores in self.by_query():
            yield from ((query, rank, *result) for rank, result in enumerate(zip(ids, scores, strict=True), 1))


@dataclass(frozen=True)
class Shape:
    """What a writer must know before the first answer."""

    count: int
    k: int
    has_text_queries: bool
    has_text_ids: bool
    is_ascii: bool
