"""The methods of faiss.Index. Each checks its arguments, takes the lock, and calls a private method
that a subclass supplies. A wrapper shares its index's lock and calls those private methods directly."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import faiss
import numpy as np

from .._support import checks
from .._support.checks import FLOAT32, INT64, MAX_INT64, MAX_K, Rows
from .._support.errors import BadArgument, BadState, BadType
from .._support.lock import ReadWriteLock, writing_both
from .._support.threads import uninterrupted
from . import tensors
from .plan import Plan, read_plan
from .standin import StandIn

if TYPE_CHECKING:
    from .._native.search import Reranking
    from .._native.selectors import Filter

Matches = tuple[np.ndarray, np.ndarray, np.ndarray]  # query numbers, scores and ids, in no order
Results = tuple[np.ndarray, np.ndarray]
S = TypeVar("S", bound="Surface")

_UINT8 = np.dtype(np.uint8)


def _require_float32(numeric_type: int | None) -> None:
    if numeric_type is not None and numeric_type != getattr(faiss, "Float32", 0):
        raise BadArgument(f"numeric_type={numeric_type} is not supported; leave it out, and arrays are converted")


@tensors.with_tensors
class Surface(StandIn):
    _lock: ReadWriteLock
    _d: int

    @property
    def d(self) -> int:
        return self._d

    @property
    def metric_type(self) -> int:
        return self._metric

    if TYPE_CHECKING:  # what a subclass supplies
        verbose: Any

        @property
        def _metric(self) -> int: ...
        @property
        def ntotal(self) -> int: ...
        @property
        def is_trained(self) -> bool: ...
        @property
        def _is_mapped(self) -> bool: ...
        def _checkpoint(self) -> Callable[[], None]: ...
        def _holds(self, ids: np.ndarray) -> np.ndarray: ...
        def _train(self, x: Rows, queries: Rows | None) -> None: ...
        def _add(self, x: Rows, ids: np.ndarray | None) -> None: ...
        def _search(self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None) -> None: ...
        def _range_search(self, x: np.ndarray, radius: float, plan: Plan) -> Matches: ...
        def _reconstruct(self, ids: np.ndarray) -> np.ndarray: ...
        def _remove(self, doomed: np.ndarray | Filter) -> int: ...
        def _remove_and_renumber(self, ids: np.ndarray) -> None: ...
        def _reset(self) -> None: ...
        def _check_mergeable(self: S, other: S) -> None: ...
        def _merge(self: S, other: S, add_id: int | None) -> None: ...
        def _sa_encode(self, x: Rows) -> np.ndarray: ...
        def _sa_decode(self, codes: np.ndarray) -> np.ndarray: ...
        def _add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None: ...
        def sa_code_size(self) -> int: ...

    def __repr__(self) -> str:
        return f"<faiss_lod {type(self).__name__} d={self.d} ntotal={self.ntotal} is_trained={self.is_trained}>"

    def __reduce__(self) -> tuple[Any, ...]:
        from . import persistence as _persistence

        return _persistence.from_bytes, (_persistence.to_bytes(self),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Surface:
        from . import persistence as _persistence

        return _persistence.clone(self)

    def _require_trained(self, action: str) -> None:
        if not self.is_trained:
            raise BadState(f"{action} needs a trained index, and is_trained is False; call train(x) first")

    def _require_writable(self, action: str) -> None:
        if self._is_mapped:
            raise BadState(
                f"{action} cannot change an index that was opened with IO_FLAG_MMAP; open it without the flag, "
                "or work on faiss.clone_index(index)"
            )

    def _rows(self, x: Any, name: str = "x") -> Rows:
        return Rows(checks.matrix(name, tensors.as_array(x), self._d), name)

    def train(self, x: np.ndarray, *, numeric_type: int | None = None, xq_train: np.ndarray | None = None) -> None:
        """Learns the lists and the codes from x, (n, d). A sample of real queries, `xq_train`, lets it
        try several designs and keep the best."""
        _require_float32(numeric_type)
        self._require_writable("train")
        queries = None if xq_train is None else self._rows(xq_train, "xq_train")
        self._lock.writing(self._train_if_empty, self._rows(x), queries)

    def _train_if_empty(self, x: Rows, queries: Rows | None) -> None:
        if self.ntotal:
            raise BadState(f"train would outdate the {self.ntotal} vectors that the index holds; call reset() first")
        restore = self._checkpoint()
        try:
            self._train(x, queries)
        except BaseException:
            with uninterrupted():
                restore()
            raise

    def add(self, x: np.ndarray, numeric_type: int | None = None) -> None:
        """Stores x, (n, d), under ids that count on from `ntotal`."""
        self._checked_add(self._rows(x), None, numeric_type)

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray, numeric_type: int | None = None) -> None:
        """Stores x, (n, d), under any int64 ids, (n,)."""
        rows = self._rows(x)
        self._checked_add(rows, checks.int64("ids", ids, (len(rows),)), numeric_type)

    def _checked_add(self, x: Rows, ids: np.ndarray | None, numeric_type: int | None) -> None:
        _require_float32(numeric_type)
        self._require_trained("add")
        self._require_writable("add")
        self._lock.writing(self._add, x, ids)

    def search(
        self,
        x: np.ndarray,
        k: int,
        *,
        params: Any = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        numeric_type: int | None = None,
    ) -> Results:
        """The best k scores, float32, and their ids, int64, for each row of x: (n, k), best first."""
        if (  # the common single query, where every microsecond shows
            type(x) is np.ndarray
            and x.shape == (1, self._d)
            and D is I is numeric_type is None
            and x.dtype is FLOAT32
            and x.flags.carray
            and type(k) is int
            and 0 < k <= MAX_K
        ):
            D, I = np.empty((1, k), FLOAT32), np.empty((1, k), INT64)
            if params is None:
                self._lock.reading(self._search_one, x, D, I)
            else:
                self._lock.reading(self._search, x, read_plan(params, k), D, I, None)
            return D, I
        if type(x) is not np.ndarray and tensors.is_tensor(x):
            return tensors.call(self.search, x, k, params=params, D=D, I=I, numeric_type=numeric_type)
        _require_float32(numeric_type)
        x = checks.matrix("x", x, self._d)
        shape = len(x), checks.integer("k", k, 1, MAX_K)
        D, I = checks.output("D", D, shape, FLOAT32), checks.output("I", I, shape, INT64)
        if shape[0] != 1:
            self._lock.reading(self._search_in_chunks, x, params, D, I, None)
        elif params is None:
            self._lock.reading(self._search_one, checks.float32(x), D, I)
        else:
            self._lock.reading(self._search, checks.float32(x), read_plan(params, shape[1]), D, I, None)
        return D, I

    def _search_one(self, x: np.ndarray, D: np.ndarray, I: np.ndarray, reranking: Reranking | None = None) -> None:
        """One query without parameters. A subclass may know a shorter way."""
        plan = Plan()
        plan.reranking = reranking
        self._search(x, plan, D, I, None)

    def _search_in_chunks(self, x: np.ndarray, params: Any, D: np.ndarray, I: np.ndarray, R: np.ndarray | None) -> None:
        self._require_trained("search")
        k = I.shape[1]
        for rows in checks.spans(len(x), max(4 * self._d * (1 if R is None else k), 2 * k)):
            self._search(checks.float32(x[rows]), read_plan(params, k), D[rows], I[rows], R if R is None else R[rows])

    def search_and_reconstruct(
        self,
        x: np.ndarray,
        k: int,
        *,
        params: Any = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
        R: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `search`, and the results' vectors: (n, k, d), NaN where there is no result."""
        x = checks.matrix("x", x, self._d)
        shape = len(x), checks.integer("k", k, 1, MAX_K)
        D, I = checks.output("D", D, shape, FLOAT32), checks.output("I", I, shape, INT64)
        R = checks.output("R", R, (*shape, self._d), FLOAT32)
        self._lock.reading(self._search_in_chunks, x, params, D, I, R)
        return D, I, R

    def assign(self, x: np.ndarray, k: int, labels: np.ndarray | None = None) -> np.ndarray:
        """The ids that `search` returns."""
        return self.search(x, k, I=labels)[1]

    def range_search(self, x: np.ndarray, thresh: float, *, params: Any = None) -> Matches:
        """Everything in the probed lists that scores strictly better than `thresh`. Query i's results,
        best first, are D[lims[i]:lims[i + 1]] and the same of I."""
        x, radius = checks.matrix("x", x, self._d), checks.real("thresh", thresh)
        self._require_trained("range_search")

        def gather() -> list[Matches]:
            parts = []
            for rows in checks.spans(len(x), 4 * self._d):
                queries, scores, ids = self._range_search(checks.float32(x[rows]), radius, read_plan(params, 1))
                parts.append((queries + rows.start, scores, ids))
            return parts

        return self._in_range_order(len(x), self._lock.reading(gather))

    def _in_range_order(self, count: int, parts: list[Matches]) -> Matches:
        nothing = np.empty(0, INT64), np.empty(0, FLOAT32), np.empty(0, INT64)
        queries, scores, ids = map(np.concatenate, zip(nothing, *parts, strict=True))
        order = np.lexsort((ids, scores if self._metric == faiss.METRIC_L2 else -scores, queries))
        lims = np.searchsorted(queries[order], np.arange(count + 1)).astype(np.uint64)
        return lims, scores[order], ids[order]

    def reconstruct(self, key: int, x: np.ndarray | None = None) -> np.ndarray:
        """The stored approximation of the vector with this id, (d,)."""
        out = checks.output("x", x, (self._d,), FLOAT32)
        self.reconstruct_batch(np.array([checks.integer("key", key, -MAX_INT64 - 1)]), out[None])
        return out

    def reconstruct_batch(self, key: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        ids = checks.int64("key", key)
        out = checks.output("x", x, (len(ids), self._d), FLOAT32)
        self._require_trained("reconstruct")

        def fill() -> None:
            for rows in checks.spans(len(ids), 4 * self._d):
                out[rows] = self._reconstruct(ids[rows])

        self._lock.reading(fill)
        return out

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: np.ndarray | None = None) -> np.ndarray:
        """The vectors with ids n0 to n0 + ni - 1; by default up to `ntotal`."""
        first, count = checks.integer("n0", n0, 0), checks.integer("ni", ni, -1, self.ntotal)
        count = checks.integer("ntotal - n0", self.ntotal - first, 0) if count == -1 else count
        return self.reconstruct_batch(np.arange(count, dtype=INT64) + first, x)

    def remove_ids(self, x: Any) -> int:
        """Removes the vectors whose ids are in an array, or pass an IDSelector, and returns their number."""
        self._require_writable("remove_ids")
        if isinstance(x, faiss.IDSelector):
            plan = Plan()
            plan.selector = x
            return self._lock.writing(self._remove, plan.filter())
        return self._lock.writing(self._remove, checks.int64("ids", x))

    def reset(self) -> None:
        """Removes every vector and keeps the training."""
        self._require_writable("reset")
        self._lock.writing(self._reset)

    def check_compatible_for_merge(self, otherIndex: Any) -> None:
        if not isinstance(otherIndex, Surface) or otherIndex._kind != self._kind:
            raise BadType(f"otherIndex is a {type(otherIndex).__name__}; pass another faiss-lod {self._kind}")
        if otherIndex._lock is self._lock:
            raise BadArgument("otherIndex is this very index; pass a clone to store its vectors twice")
        self._require_trained("merge_from")
        self._check_mergeable(otherIndex)

    def merge_from(self, otherIndex: Any, add_id: int | None = None) -> None:
        """Moves all of `otherIndex` here, adding `add_id` to its ids. Without `add_id`, two indexes that
        were filled by `add` continue the numbering, and given ids are kept."""
        offset = None if add_id is None else checks.integer("add_id", add_id, -MAX_INT64 - 1)
        self.check_compatible_for_merge(otherIndex)
        self._require_writable("merge_from")
        otherIndex._require_writable("merge_from")

        def merge() -> None:
            self._check_mergeable(otherIndex)  # again, now that no one can retrain either
            self._merge(otherIndex, offset)

        writing_both(self._lock, otherIndex._lock, merge)

    def _codes(self, codes: Any) -> np.ndarray:
        if not isinstance(codes, np.ndarray) or codes.dtype != _UINT8:
            raise BadType(f"codes has type {getattr(codes, 'dtype', type(codes).__name__)}; pass a uint8 array")
        if codes.ndim != 2 or codes.shape[1] != self.sa_code_size():
            raise BadArgument(f"codes has shape {codes.shape}; pass (n, sa_code_size()={self.sa_code_size()})")
        self._require_trained("decoding")
        return codes

    def sa_encode(self, x: np.ndarray, codes: np.ndarray | None = None) -> np.ndarray:
        """Standalone codes: (n, sa_code_size()) uint8."""
        rows = self._rows(x)
        self._require_trained("sa_encode")
        out = checks.output("codes", codes, (len(rows), self.sa_code_size()), _UINT8)
        out[:] = self._lock.reading(self._sa_encode, rows)
        return out

    def sa_decode(self, codes: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        out = checks.output("x", x, (len(self._codes(codes)), self._d), FLOAT32)
        out[:] = self._lock.reading(self._sa_decode, codes)
        return out

    def add_sa_codes(self, codes: np.ndarray, ids: np.ndarray | None = None) -> None:
        count = len(self._codes(codes))
        self._require_writable("add_sa_codes")
        self._lock.writing(self._add_codes, codes, None if ids is None else checks.int64("ids", ids, (count,)))


def check_id_offset(low: int, high: int, offset: int) -> None:
    if low + offset < -MAX_INT64 - 1 or high + offset > MAX_INT64:
        raise BadArgument(f"add_id={offset} takes ids from {low} to {high} beyond int64; pass a smaller one")


def missing_id(number: int) -> BadArgument:
    return BadArgument(f"id {number} is not in the index; pass an id that was added and not removed")
