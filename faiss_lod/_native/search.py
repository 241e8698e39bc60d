"""Searches: one C call for a query, and one for each thread's share of a batch."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.threads import spread
from . import counters
from .binding import ffi, kernel_table, lib, pointer, slowdown, succeed
from .lists import Lists
from .selectors import Filter

DEFAULT_DEPTH, MOST_DEPTH = 3.5, 100  # in standard deviations of a head's error
STOP_ROUNDS, STOP_INPUTS, FIRST_STOP = 2, lib.LOD_STOP_INPUTS, lib.LOD_FIRST_STOP
STOP_TRACE = np.dtype([("list", np.int32), ("round", np.int32), ("inputs", np.float32, STOP_INPUTS)])
Stop = tuple[float, ...]  # each round's weights
ROW_FORMATS = {"float32": lib.LOD_FLOAT32, "float16": lib.LOD_FLOAT16, "uint8": lib.LOD_UINT8}

_NULL = ffi.NULL
_FLOATS, _IDS, _REQUEST = ffi.typeof("float[]"), ffi.typeof("int64_t[]"), ffi.typeof("lod_request *")
_MATCH = np.dtype([("query", np.int64), ("id", np.int64), ("score", np.float32)], align=True)
_view, _search = ffi.from_buffer, lib.lod_search
_LONGEST_KEPT = 4096  # results; room for more is not worth keeping between queries


class RerankRows:
    """Rows that the kernels can re-rank by. An 8-bit value stands for offsets + steps * value."""

    def __init__(
        self, address: int, count: int, d: int, form: str, grid: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        self._grid = grid or (None, None)
        rows = ffi.cast("uint8_t *", address)
        self.struct = ffi.new("lod_rows *", [rows, *map(pointer, self._grid), count, d, ROW_FORMATS[form]])

    def score(self, x: np.ndarray, queries: np.ndarray, positions: np.ndarray, is_l2: bool) -> np.ndarray:
        """What re-ranking gives row positions[i] for x[queries[i]], to the bit."""
        queries, positions = np.ascontiguousarray(queries), positions.clip(0, self.struct.count - 1)
        scores = np.empty(len(positions), np.float32)

        def work(part: slice) -> None:
            pairs = pointer(queries[part]), pointer(positions[part]), part.stop - part.start
            succeed(lib.lod_score_rows(kernel_table(), self.struct, is_l2, pointer(x), *pairs, pointer(scores[part])))

        spread(work, len(positions), 1e-7)
        return scores


@dataclass(slots=True)
class Reranking:
    rows: RerankRows
    queries: np.ndarray  # in the rows' space
    depth: int


def route(partition: Any, x: np.ndarray, nprobe: int, is_l2: bool) -> np.ndarray:
    lists, kernel = np.empty((len(x), nprobe), np.int64), kernel_table()

    def work(rows: slice) -> None:
        out = lists[rows]
        succeed(lib.lod_route(kernel, partition, is_l2, pointer(x[rows]), len(out), nprobe, pointer(out)))

    spread(work, len(x), (2e-7 + partition.nlist * partition.d * 2e-11 + nprobe * 1e-7) * slowdown())
    return lists


class _Lane:
    """All that C needs for one query, set up once: a run of single queries asks the same each time, and making
    the pointers costs more than copying the arrays."""

    __slots__ = ("arguments", "ids", "query", "scores", "settings")

    def __init__(self, settings: tuple[Any, ...], request: Any, d: int) -> None:
        self.settings, self.query = settings, np.empty((1, d), np.float32)
        self.scores, self.ids = np.empty((1, request.k), np.float32), np.empty((1, request.k), np.int64)
        query = pointer(self.query)
        self.arguments = request, query, 1, _NULL, query, pointer(self.scores), pointer(self.ids), _NULL


class Searcher:
    """A model and its lists, ready to be searched."""

    def __init__(self, model: Any, lists: Lists, owner: object, depth: float) -> None:
        self.depth = depth
        self.stop: Any = _NULL
        self._model, self._lists, self._owner = model, lists, owner  # the owner keeps the model's arrays alive
        self._subject = (kernel_table(), model, lists.store)
        self._last_request: tuple[Any, Any] = None, None
        self._idle_lanes: list[_Lane] = []
        self.counts = _NULL  # counters.COUNTS, for searches that a caller asked for

    def set_stop(self, stop: Stop | None) -> None:
        self.stop = _NULL if stop is None else ffi.new("float[]", stop)

    def trace(self, x: np.ndarray, k: int, nprobe: int, probes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Searches with a stop that skips nothing. Returns what it knew of each list, and the results' lists."""
        trace, weights = np.zeros((len(x), nprobe), STOP_TRACE), ffi.new("float[]", STOP_ROUNDS * STOP_INPUTS)
        trace["list"] = -1
        fields = nprobe, 0, k, k, _NULL, _NULL, False, self.depth, _NULL, weights, _view("lod_stop_trace[]", trace)
        outputs = [np.empty((len(x), k), dtype) for dtype in (np.float32, np.int64, np.uint64)]
        request = ffi.new(_REQUEST, (*self._subject, *fields))
        succeed(lib.lod_search(request, pointer(x), len(x), pointer(probes), _NULL, *map(pointer, outputs)))
        return trace, (outputs[2] >> np.uint64(32)).astype(np.int64)

    def _spread(
        self, work: Callable[[Any, slice], None], count: int, request: Any, keep: Filter | None, is_part: bool = False
    ) -> None:
        """`work` gets a request with counts of its own, since threads cannot share them."""
        model, lists = self._model, self._lists
        nlist, d = model.partition.nlist, model.partition.d
        scanned = 2 * lists.total * request.nprobe / nlist  # probed lists are the larger ones
        scanned = min(scanned, request.max_codes + scanned / request.nprobe) if request.max_codes else scanned
        seconds = 1e-6 + (nlist + model.decoder.rows) * d * 2e-11 + scanned * (model.shape.head + 4) * 1.5e-11
        seconds += request.nprobe * (1e-7 + model.local_tables * d * (d + 200) * 2e-11)
        seconds = (
            seconds * slowdown()
            + request.depth * (1e-7 + model.has_second_stage * 1e-6)
            + (scanned * 5e-9 if keep else 0)
        )
        tallies = []

        def counted(part: slice) -> None:
            own = ffi.new(_REQUEST, request[0])
            own.counts = counts = ffi.new("size_t[3]")
            work(own, part)
            tallies.append(list(counts))

        with counters.timing() if self.counts else nullcontext():
            spread(counted, count, seconds, alone=keep is not None and not keep.is_native)
        for queries, *scanned_in_all in tallies if self.counts else ():
            counters.report(0 if is_part else queries, *scanned_in_all)

    def search_one(
        self, x: np.ndarray, k: int, nprobe: int, max_codes: int, rows: RerankRows | None, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """x is (1, d) float32. With `rows`, it re-ranks `depth` candidates. Every line here shows in the latency."""
        settings = k, nprobe, max_codes, rows, depth, self.depth, self.stop
        try:
            lane = self._idle_lanes.pop()
        except IndexError:
            lane = self._open_lane(settings)
        if lane.settings != settings:
            lane = self._open_lane(settings)
        lane.query[...] = x
        if _search(*lane.arguments):
            succeed(-1)
        if k > _LONGEST_KEPT:
            return lane.scores, lane.ids
        results = lane.scores.copy(), lane.ids.copy()
        self._idle_lanes.append(lane)
        return results

    def _open_lane(self, settings: tuple[Any, ...]) -> _Lane:
        k, nprobe, max_codes, rows, depth, deviations, stop = settings
        partition = self._model.partition
        fields = min(nprobe, partition.nlist), max_codes, k, depth if rows else k, _NULL, rows.struct if rows else _NULL
        return _Lane(
            settings, ffi.new(_REQUEST, (*self._subject, *fields, False, deviations, self.counts, stop)), partition.d
        )

    def search(
        self,
        x: np.ndarray,
        scores: np.ndarray,
        ids: np.ndarray,
        nprobe: int,
        max_codes: int = 0,
        keep: Filter | None = None,
        reranking: Reranking | None = None,
        probes: np.ndarray | None = None,
        places: np.ndarray | None = None,
        clamp: bool = True,
        may_stop: bool = False,
    ) -> None:
        """Fills `scores` and `ids`, and `places` if given: all (n, k). Given probes need `may_stop` for the stop."""
        count, k = ids.shape
        rows, depth = (reranking.rows.struct, reranking.depth) if reranking else (_NULL, k)
        stop = self.stop if probes is None or may_stop else _NULL
        fields = (
            nprobe,
            max_codes,
            k,
            depth,
            keep.struct if keep else _NULL,
            rows,
            not clamp,
            self.depth,
            self.counts,
            stop,
        )
        known, request = self._last_request
        if fields != known:
            request = ffi.new(_REQUEST, (*self._subject, *fields))
            self._last_request = fields, request
        if count == 1 and probes is None and places is None:  # every microsecond here shows in the latency
            query = _view(_FLOATS, x)
            original = query if not reranking or reranking.queries is x else _view(_FLOATS, reranking.queries)
            if _search(request, query, 1, _NULL, original, _view(_FLOATS, scores), _view(_IDS, ids), _NULL):
                succeed(-1)
        else:
            arrays = (x, probes, reranking.queries if reranking else None, scores, ids, places)

            def work(request: Any, part: slice) -> None:
                queries, *others = (pointer(None if array is None else array[part]) for array in arrays)
                succeed(lib.lod_search(request, queries, part.stop - part.start, *others))

            self._spread(work, count, request, keep)
        if keep:
            keep.raise_failure()

    def range_search(
        self,
        x: np.ndarray,
        radius: float,
        nprobe: int,
        max_codes: int,
        keep: Filter | None,
        probes: np.ndarray | None,
        is_part: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The query number, score and id of every match, in no order. The caller counts the queries of a part."""
        fields = nprobe, max_codes, 1, 1, keep.struct if keep else _NULL, _NULL, False, self.depth
        request = ffi.new(_REQUEST, (*self._subject, *fields))
        found = [np.empty(0, _MATCH)]

        def work(request: Any, part: slice) -> None:
            matches = ffi.new("lod_matches *")
            lists = pointer(None if probes is None else probes[part])
            try:
                succeed(lib.lod_range_search(request, pointer(x[part]), len(x[part]), lists, radius, matches))
                if matches.count:
                    items = np.frombuffer(ffi.buffer(matches.items, matches.count * _MATCH.itemsize), _MATCH).copy()
                    items["query"] += part.start
                    found.append(items)
            finally:
                lib.lod_matches_free(matches)

        self._spread(work, len(x), request, keep, is_part)
        if keep:
            keep.raise_failure()
        items = np.concatenate(found)
        return items["query"], items["score"], items["id"]
