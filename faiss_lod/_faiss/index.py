"""The index itself: it composes a router, a trained model and the lists."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import faiss
import numpy as np

from .._codec import standalone
from .._codec.fitting import Sample
from .._codec.model import Model
from .._codec.options import Budget, DirectionRule, Options
from .._engine.staging import stage
from .._native.binding import kernel
from .._native.lists import CodeShape, Lists, Records
from .._native.search import Reranking, Searcher
from .._native.selectors import Filter
from .._routing import router as routing
from .._routing.clustering import check_clustering, check_unscaled
from .._routing.router import Router
from .._support import checks
from .._support.checks import Rows
from .._support.errors import BadArgument, BadState, BadType, callers_level
from .._support.lock import ReadWriteLock
from .._support.progress import progress
from .._support.threads import uninterrupted
from .._training import trainer as training
from .ivfpq import IVFPQMembers
from .plan import Plan
from .surface import Matches, check_id_offset, missing_id

_NO_PLACE = np.iinfo(np.uint64).max


def _warn_if_bypassed(router: Router) -> None:
    if not router.probes and not routing.is_flat(router.quantizer):
        warnings.warn(
            "the quantizer's metric is not the index's, so queries are compared with every centre instead, and its "
            "settings do not apply; make the quantizer with the index's metric",
            stacklevel=callers_level(),
        )


class IndexIVFLODMSQ(IVFPQMembers, faiss.IndexIVF):
    """An inverted-file index coded by local orthogonal decomposition and multiscale quantization.

    The positional arguments are those of `faiss.IndexIVFPQ`: a vector takes `M * nbits` bits, and the
    metric is L2 unless given. An option left at None is chosen by `train`, and then shown in `settings`.

    Args:
        uq_bits: Bits of the side value, 4 or 8. The rest of the budget goes to 4-bit codebooks.
        sq_bits: Each list has 2**sq_bits scale levels, 1 to 4. They cost no bits for each vector.
        clip: The share of side values at each end that the uniform quantizer's range leaves out.
        direction: "centre", "query", "principal", or a callable (a list's vectors, its centre) -> vector.
        oblique: Whether the split follows the residuals' covariance.
        routing: "centre" probes by q·c, "direction" by the centre's direction times the list's typical norm,
            and "spread" by q·c plus three standard deviations of the list. That last needs a flat quantizer,
            whose own ranking of the lists then differs a little from the index's.
        stretch: The power of the queries' second moment by which space is stretched before quantizing.
        lod, msq, rotate: Set to False to leave out the split, the scale or the rotation.
        paper: The algorithm of Wu et al. (2019) exactly, without our changes to it.
        seed: Of all that is random in training; the same as `cp.seed`.
    """

    __module__ = "faiss_lod"
    _kind = "IndexIVFLODMSQ"
    _metric: int = faiss.METRIC_L2

    def __init__(
        self,
        quantizer: Any,
        d: int,
        nlist: int,
        M: int,
        nbits: int,
        metric: int | None = None,
        *,
        uq_bits: int | None = None,
        sq_bits: int = 4,
        clip: float | None = None,
        direction: str | DirectionRule | None = None,
        oblique: bool | None = None,
        routing: str | None = None,
        stretch: float | None = None,
        lod: bool = True,
        msq: bool = True,
        rotate: bool = True,
        paper: bool = False,
        seed: int = 1234,
    ) -> None:
        kernel()
        self._d = checks.integer("d", d, 1, checks.MAX_D)
        self._nlist = checks.integer("nlist", nlist, 1, checks.MAX_NLIST)
        self._M, self._nbits = checks.integer("M", M, 1, 1 << 20), checks.integer("nbits", nbits, 1, 24)
        self._metric = faiss.METRIC_L2 if metric is None else checks.metric(metric)
        self._check_stock("quantizer", quantizer)
        if metric is None and quantizer.metric_type == faiss.METRIC_INNER_PRODUCT:
            warnings.warn(
                "the quantizer is for inner product, but with no metric given the index searches by L2, as FAISS "
                "does; pass faiss.METRIC_INNER_PRODUCT as the sixth argument if you meant that",
                stacklevel=2,
            )
        options = Options(uq_bits, sq_bits, clip, direction, oblique, routing, stretch, lod, msq, rotate, paper)
        self._options = self._choices = options.checked(self._metric == faiss.METRIC_L2)
        self._budget = Budget.of(self._d, self._M, self._nbits, self._options)
        self._lock, self._router = ReadWriteLock(), Router(quantizer)
        self._lists = Lists(1, CodeShape(self.code_size))  # the real lists come with the training
        self._lent: dict[int, np.ndarray] = {}
        self._former_quantizers: list[Any] = []
        self._cp = faiss.ClusteringParameters()
        self._cp.niter = 10  # as in FAISS's own IVF indexes
        self._cp.seed = checks.integer("seed", seed, 0, 2**31 - 1)
        self._direct_map = faiss.DirectMap()

    _model: Model | None = None
    _searcher: Searcher
    _is_mapped = False
    _is_numbered = True  # every id came from `add`

    def _check_stock(self, name: str, index: Any) -> None:
        if not isinstance(index, faiss.Index) or "this" not in vars(index):
            raise BadType(f"{name} is {index!r}; pass a FAISS index such as faiss.IndexFlatL2(d)")
        if index.d != self._d:
            raise BadArgument(f"{name} has d={index.d}, but the index has d={self._d}; make them equal")

    @property
    def metric_type(self) -> int:
        """Older programs set this after the constructor, which works until `train`."""
        return self._metric

    @metric_type.setter
    def metric_type(self, value: int) -> None:
        self._lock.writing(self._change_metric, checks.metric(value))

    def _change_metric(self, metric: int) -> None:
        if metric != self._metric:
            if self._model:
                raise BadState(f"metric_type={metric} comes too late, as the codes are trained; set it before train")
            self._options.checked(metric == faiss.METRIC_L2)
            self._metric = metric

    @property
    def ntotal(self) -> int:
        return self._lists.total

    @property
    def is_trained(self) -> bool:
        return self._model is not None

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force. After `train` they include what it chose, and the number of codebooks."""
        codebooks = self._model.settings()["codebooks"] if self._model else None
        given = {"M": self._M, "nbits": self._nbits, "codebooks": codebooks, "seed": self._cp.seed}
        return given | self._choices.as_dict()

    def _trained(self, action: str) -> Model:
        self._require_trained(action)
        assert self._model is not None
        return self._model

    def _install(self, model: Model, lists: Lists) -> None:
        searcher = model.searcher(lists)
        self.__dict__.update(_model=model, _lists=lists, _searcher=searcher, _is_numbered=True)

    def _route_by(self, router: Router) -> None:
        if router.quantizer is not self._router.quantizer:
            self._former_quantizers.append(self._router.quantizer)  # a downcast of it owns nothing
        self._router = router

    def _checkpoint(self) -> Callable[[], None]:
        """What undoes a training, should a wrapper's other parts fail after it."""
        state = {name: getattr(self, name, None) for name in ("_model", "_lists", "_searcher", "_router", "_choices")}
        quantizer, was_empty = self.quantizer, not self.quantizer.ntotal

        def restore() -> None:
            self.__dict__.update(state)
            if was_empty and quantizer.ntotal:
                quantizer.reset()

        return restore

    def _quantizer_to_train(self, x: np.ndarray) -> tuple[Any, bool]:
        """The quantizer for a new training, and whether it already defines the lists."""
        quantizer = self._router.quantizer
        was_ours = not self._router.assigns and quantizer.ntotal
        if self._model and was_ours and not routing.has_other_centres(quantizer, self._model.partition):
            return faiss.clone_index(quantizer), False  # another index may share the one that we filled
        is_filled = quantizer.is_trained and quantizer.ntotal == self._nlist
        if not is_filled and ord(self.quantizer_trains_alone) == 1:
            quantizer.train(x)
            if quantizer.ntotal != self._nlist:
                raise BadArgument(f"the quantizer trained itself to {quantizer.ntotal} lists; set nlist to that")
            return quantizer, True
        return quantizer, is_filled

    def _train(self, x: Rows, queries: Rows | None) -> None:
        seed, is_l2 = self._cp.seed % 2**32, self._metric == faiss.METRIC_L2
        check_clustering(self._cp)
        if self.clustering_index is not None:
            self._check_stock("clustering_index", self.clustering_index)
        with progress(self.verbose, "training", 3, "steps") as advance:
            vectors = training.draw_sample(x, self._d, self._nlist, self._cp, self._options)
            asked = training.draw_queries(queries, self._options, seed)
            quantizer, is_filled = self._quantizer_to_train(vectors)
            if len(vectors) < (1 if is_filled else self._nlist):
                raise BadArgument(
                    f"train needs at least nlist={self._nlist} vectors, got {len(x)}; pass more vectors or lower nlist"
                )
            advance(1)
            if is_filled:
                partition, lists, assigns = routing.learn_means(vectors, quantizer)
            else:
                check_unscaled(self._cp, vectors)
                partition = routing.cluster(vectors, self._nlist, self._cp, self.clustering_index)
                lists, assigns = partition.nearest(vectors), False
            sample = Sample(partition, vectors, lists, is_l2, seed)
            sample = sample if is_filled or self._options.paper else training.recentred(sample)
            advance(1)
            router = Router.over(quantizer, self._metric, assigns=assigns, is_foreign=is_filled)
            _warn_if_bypassed(router)
            model, choices = training.train_model(sample, self._options, self._budget, asked, router)
            empty = Lists(self._nlist, model.shape)
            if not is_filled:
                routing.fill(quantizer, model.partition, retrain=self._model is not None)
            with uninterrupted():
                self._install(model, empty)
                self._route_by(router)
                self._choices = choices
            advance(1)

    def _encode(self, x: Rows, ids: np.ndarray | None, lists: np.ndarray | None = None) -> Iterator[Records]:
        model, first_id = self._trained("add"), self.ntotal
        with progress(self.verbose and len(x) >= 10_000, "encoding", len(x), "vectors") as advance:
            for rows in x.spans():
                chunk = x[rows]
                model.check_reach(chunk, rows.start)
                numbers = np.arange(rows.start, rows.stop, dtype=np.int64) + first_id if ids is None else ids[rows]
                chosen = self._router.assign(model.partition, chunk) if lists is None else lists[rows]
                yield model.encode(chunk, chosen, numbers)
                advance(len(chunk))

    def _store(self, batches: Iterable[Records], count: int, is_numbered: bool) -> None:
        """All or nothing."""
        if is_numbered:
            self._warn_of_collisions(count)
        staged = stage(batches, self._nlist, self._lists.shape)
        if staged is not None:
            self._grow(is_numbered, self._lists.absorb if isinstance(staged, Lists) else self._lists.apply, staged)

    def _grow(self, is_numbered: bool, step: Callable[..., None], *arguments: Any) -> None:
        """Notes where the ids came from first, so that no Ctrl-C can fall between the step and the note."""
        before, was_numbered = self.ntotal, self._is_numbered
        try:
            self._is_numbered = was_numbered and is_numbered
            step(*arguments)
        except BaseException:
            if self.ntotal == before:
                self._is_numbered = was_numbered
            raise

    def _warn_of_collisions(self, count: int) -> None:
        first = self.ntotal
        count = min(count, self._lists.id_ceiling + 1 - first)
        if count > 0 and (holders := self._lists.find(np.arange(first, first + count, dtype=np.int64))[0]).any():
            warnings.warn(
                f"add numbers vectors from ntotal={first}, but id {first + np.argmax(holders > 0)} is already in "
                "use, so two vectors will share it; use add_with_ids after remove_ids",
                stacklevel=callers_level(),
            )

    def _add(self, x: Rows, ids: np.ndarray | None, lists: np.ndarray | None = None) -> None:
        self._store(self._encode(x, ids, lists), len(x), ids is None)

    def _add_codes(self, codes: np.ndarray, ids: np.ndarray | None) -> None:
        numbers = np.arange(len(codes), dtype=np.int64) + self.ntotal if ids is None else ids
        spans = checks.spans(len(codes), codes.shape[1] + 64)
        batches = (standalone.from_standalone(codes[rows], numbers[rows], self._nlist) for rows in spans)
        self._store(batches, len(codes), ids is None)

    def _sa_encode(self, x: Rows) -> np.ndarray:
        parts = [standalone.to_standalone(records, self._nlist) for records in self._encode(x, None)]
        return np.concatenate([np.empty((0, self.sa_code_size()), np.uint8), *parts])

    def _sa_decode(self, codes: np.ndarray) -> np.ndarray:
        records = standalone.from_standalone(codes, np.zeros(len(codes), np.int64), self._nlist)
        return self._trained("sa_decode").decode(records)

    def _probing(self, plan: Plan) -> tuple[int, int]:
        """The nprobe and max_codes of one search."""
        if self._model is None:
            self._require_trained("search")
        if plan.k_factor is not None:
            raise BadArgument(
                f"params has k_factor={plan.k_factor}, but this index does not re-rank; pass a SearchParametersIVF"
            )
        nprobe = self._nprobe if plan.nprobe is None else plan.nprobe
        if not nprobe:
            raise BadArgument("nprobe=0 would search nothing; set nprobe to at least 1")
        max_codes = self._max_codes if plan.max_codes is None else min(plan.max_codes, checks.MAX_INT64)
        return (nprobe if nprobe < self._nlist else self._nlist), max_codes

    def _probes(self, x: np.ndarray, nprobe: int, plan: Plan) -> np.ndarray | None:
        return self._router.probe(self._trained("search").partition, x, nprobe, plan.quantizer_params, self._metric)

    def _search_one(self, x: np.ndarray, D: np.ndarray, I: np.ndarray, reranking: Reranking | None = None) -> None:
        if self._model is None or self._router.probes or not 0 < self._nprobe <= self._nlist:
            super()._search_one(x, D, I, reranking)
        else:
            self._searcher.search(x, D, I, self._nprobe, self._max_codes, None, reranking)

    def _search(self, x: np.ndarray, plan: Plan, D: np.ndarray, I: np.ndarray, R: np.ndarray | None) -> None:
        nprobe, max_codes = self._probing(plan)
        keep, reranking = plan.filter(), plan.reranking
        if R is None and not self._router.probes and plan.quantizer_params is None:
            self._searcher.search(x, D, I, nprobe, max_codes, keep, reranking)
            return
        places = None if R is None else np.empty(I.shape, np.uint64)
        for rows in checks.spans(len(x), 12 * nprobe):
            self._searcher.search(
                *(x[rows], D[rows], I[rows], nprobe, max_codes, keep),
                reranking=reranking and replace(reranking, queries=reranking.queries[rows]),
                probes=self._probes(x[rows], nprobe, plan),
                places=None if places is None else places[rows],
            )
        if R is not None and places is not None:
            R[:] = np.nan
            R[places != _NO_PLACE] = self._decode(places[places != _NO_PLACE])

    def _range_search(self, x: np.ndarray, radius: float, plan: Plan) -> Matches:
        nprobe, max_codes = self._probing(plan)
        return self._searcher.range_search(x, radius, nprobe, max_codes, plan.filter(), self._probes(x, nprobe, plan))

    def _count_scanned(self, x: np.ndarray, plan: Plan) -> np.ndarray:
        (nprobe, max_codes), model = self._probing(plan), self._trained("count_scanned")
        probes = self._probes(x, nprobe, plan)
        probes = model.partition.route(x, nprobe, is_l2=model.is_l2) if probes is None else probes
        sizes = np.append(self._lists.sizes(), 0)[probes]
        return np.where(np.cumsum(sizes, 1) - sizes < (max_codes or np.inf), sizes, 0).sum(1)

    def _decode(self, places: np.ndarray) -> np.ndarray:
        return self._trained("reconstruct").decode(self._lists.read(places))

    def _find_all(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        holders, places = self._lists.find(ids)
        if not holders.all():
            raise missing_id(ids[holders.argmin()])
        return holders, places

    def _holds(self, ids: np.ndarray) -> np.ndarray:
        return self._lists.find(ids)[0] > 0

    def _reconstruct(self, ids: np.ndarray) -> np.ndarray:
        holders, places = self._find_all(ids)
        return self._decode(np.minimum.reduceat(places, np.cumsum(holders) - holders))

    def _update(self, ids: np.ndarray, x: Rows) -> None:
        holders, places = self._find_all(ids)
        distinct, repeats = np.unique(ids, return_counts=True)
        for shared in (*ids[holders > 1][:1], *distinct[repeats > 1][:1]):
            raise BadArgument(f"id {shared} stands for more than one vector; use remove_ids and add_with_ids")
        if len(ids):
            self._lists.apply(Records.joined(list(self._encode(x, ids))), removing=places)

    def _remove(self, doomed: np.ndarray | Filter) -> int:
        places = self._lists.where(doomed) if isinstance(doomed, Filter) else self._lists.find(np.unique(doomed))[1]
        self._lists.apply(removing=places)
        return len(places)

    def _remove_and_renumber(self, ids: np.ndarray) -> None:
        """For wrappers, whose ids are positions: `ids` is ascending, and those above close up."""
        self._lists.apply(removing=self._lists.where(lambda stored: np.isin(stored, ids)))
        self._lists.close_gaps(ids)

    def _reset(self) -> None:
        if self._model:
            self._install(self._model, Lists(self._nlist, self._lists.shape))

    def _check_mergeable(self, other: IndexIVFLODMSQ) -> None:
        if other._model is None or other._model.fingerprint() != self._trained("merge_from").fingerprint():
            raise BadArgument(
                "otherIndex was trained separately, so its codes mean something else here; train once, and fill "
                "copies made with faiss.clone_index"
            )

    def _merge(self, other: IndexIVFLODMSQ, add_id: int | None) -> None:
        if not other.ntotal:
            return
        is_numbered = self._is_numbered and other._is_numbered
        if add_id is None:
            has_gaps = is_numbered and self._lists.id_ceiling >= self.ntotal
            add_id = self._lists.id_range()[1] + 1 if has_gaps else self.ntotal if is_numbered else 0
        elif add_id != self.ntotal:
            is_numbered = False
        if add_id:
            check_id_offset(*other._lists.id_range(), add_id)
        with uninterrupted():
            self._lists.absorb(other._lists, add_id)
            self._is_numbered, other._is_numbered = is_numbered, True
