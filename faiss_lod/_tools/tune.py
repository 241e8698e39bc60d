"""Finds the fastest search settings that reach a recall."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import faiss
import numpy as np

from .._engine.engine import Engine
from .._engine.layer import Layer
from .._engine.wrappers.base import Wrapper, engine_of, layers
from .._engine.wrappers.group import Group, parts_of
from .._engine.wrappers.labelled import Labelled
from .._engine.wrappers.pretransform import PreTransform
from .._engine.wrappers.refine import Refine
from .._faiss.surface import layer_of
from .._native.search import MOST_DEPTH
from .._support import checks
from .._support.errors import BadArgument, BadType
from .trials import Settings, Trials

DEEPEST_K_FACTOR = 256
DEPTH_SHARES = (0.85, 0.7, 0.5, 0)  # of the depth that training chose
CELL_FRACTIONS = (0.7, 0.5, 0.4, 0.32, 0.25, 0.2, 0.15, 0.11, 0.08, 0.05)
SOMEWHAT_DEEPER = 1.25
DEEPER = 2  # times it, for a target that is out of reach otherwise
FEWEST_TO_FIT = 200  # queries
MOST_CELL_ROOM = 4  # times the lists that do when every cell is scanned
CLEARLY_FASTER = 0.95
CHECKED_ROWS = 64
PLATEAU = 0.002  # recall that is not worth scanning the rest of the index for


@dataclass(frozen=True)
class Tuning:
    """What `tune` set, and the recall that it measured there.

    `limit` is None if the target was reached. Otherwise it is "routing" if the lists that may be probed
    do not hold enough of the answers, or "codes" if they do and the scores are too coarse to rank them.
    """

    nprobe: int
    k_factor: float | None
    recall: float
    limit: str | None
    depth: float | None = None
    stop: tuple[float, ...] | None = field(default=None, repr=False)  # always None; programs for 0.2.0 read it
    cell_fraction: float | None = None

    @property
    def reached(self) -> bool:
        return self.limit is None


def _exact_ids(read: Callable[[slice], np.ndarray], count: int, queries: np.ndarray, k: int, metric: int) -> np.ndarray:
    best = faiss.ResultHeap(len(queries), k, keep_max=metric == faiss.METRIC_INNER_PRODUCT)
    # FAISS expands squared distances into norms and products, which a large offset would drown.
    origin = np.median(queries, 0) if metric == faiss.METRIC_L2 else np.float32(0)
    queries = queries - origin
    for rows in checks.spans(count, 4 * queries.shape[1]):
        scores, found = faiss.knn(queries, read(rows) - origin, k, metric)
        best.add_result(scores, np.where(found < 0, -1, found + rows.start))
    best.finalize()
    return best.I


def _labelled(index: Any, positions: np.ndarray) -> np.ndarray:
    for layer in reversed(layers(index)):
        if isinstance(layer, Labelled) and (labels := layer.labels()) is not None:
            positions = np.where(positions < 0, -1, labels.take(positions, mode="clip"))
    return positions


def _transforms(index: Any, until: Any = None) -> list[Any]:
    """What a vector passes through on its way to the layer `until`, or to the codes."""
    outer = layers(index)[: layers(index).index(until)] if until else layers(index)
    return [step for layer in outer if isinstance(layer, PreTransform) for step in layer.transforms]


def _through(rows: checks.Rows, transforms: list[Any]) -> checks.Rows:
    for transform in transforms:
        rows = rows.through(transform.apply)
    return rows


def _are_stored(engine: Engine, rows: checks.Rows) -> bool:
    """Whether row i is the vector with id i: most of a few rows must encode nearly as those did."""
    if len(rows) != engine.ntotal or engine.lists.id_range() != (0, len(rows) - 1):
        return False
    picked = np.linspace(0, len(rows) - 1, CHECKED_ROWS).astype(np.int64)
    places = engine.lists.where(lambda ids: np.isin(ids, picked))
    stored = engine.decode_places(places).astype(np.float64)
    given = engine.decode(engine.encode(checks.Rows(rows[engine.lists.read(places).ids], "xb")))
    own, others = (np.median(np.square(stored - x).sum(1)) for x in (given, np.roll(given, 1, 0)))
    return bool(own <= others / 2)


def _answers(index: Layer, queries: np.ndarray, k: int, xb: Any) -> np.ndarray:
    """The true ids, from the vectors if given, or else from the rows that re-ranking keeps."""
    if (engine := engine_of(index)) is None:
        raise BadArgument("shards and replicas number their vectors in their own ways; pass ground_truth")
    refiner = next((layer for layer in layers(index) if isinstance(layer, Refine)), None)
    transforms = _transforms(index, refiner)
    if xb is not None:
        rows = checks.Rows(checks.matrix("xb", xb, index.d), "xb")
        if not _are_stored(engine, _through(rows, _transforms(index))):
            raise BadArgument(
                f"xb has {len(rows)} rows, which are not the index's {index.ntotal} vectors in the order of their "
                "ids; pass ground_truth instead"
            )
        # Normalising changes what is asked for. Other transforms only approximate, and their loss counts.
        while transforms and not isinstance(transforms[-1], faiss.NormalizationTransform):
            transforms.pop()
        rows, queries = _through(rows, transforms), _through(checks.Rows(queries, "queries"), transforms)[:]
        return _labelled(index, _exact_ids(rows.__getitem__, len(rows), queries, k, index.metric_type))
    if refiner is None:
        raise BadArgument("the index keeps only codes, which cannot tell the true answers; pass xb or ground_truth")
    queries = _through(checks.Rows(queries, "queries"), transforms)[:]
    decode = refiner.store.decode
    found = _exact_ids(
        lambda rows: decode(np.arange(rows.start, rows.stop)), index.ntotal, queries, k, index.metric_type
    )
    return _labelled(index, found)


def _plain_candidates(
    trials: Trials, k_factors: list[float | None], depth: float | None, target: float, most: int
) -> list[Settings]:
    """`k_factors` descend. Only the shallowest for each nprobe is kept, since it cannot be the slower."""
    shallowest: dict[int, Settings] = {}
    for k_factor in k_factors:
        start = Settings(max(shallowest, default=1), k_factor, depth)
        if (settings := trials.fewest_probes(start, target, most)) is None:
            break
        shallowest[settings.nprobe] = settings
    return list(shallowest.values())


def _with_fewer_cells(trials: Trials, settings: Settings, target: float, most: int) -> Settings:
    """A smaller share of the cells takes more lists, and so more summaries."""
    candidates, most = [settings], min(MOST_CELL_ROOM * settings.nprobe, most)
    for fraction in CELL_FRACTIONS:
        if (fewer := trials.fewest_probes(candidates[-1]._replace(cell_fraction=fraction), target, most)) is None:
            break
        candidates.append(fewer)
    return trials.fastest(candidates)


def _fastest(
    trials: Trials, k_factors: list[float | None], depth: float | None, target: float, most: int
) -> Settings | None:
    """Settles the k_factor and the cell fraction, then tries other depths."""
    if not (candidates := _plain_candidates(trials, k_factors, depth, target, most)):
        return None
    best = trials.fastest(candidates)
    if trials.has_cells:
        best = _with_fewer_cells(trials, best, target, most)
    if len(trials.queries) < FEWEST_TO_FIT:  # their luck would be taken for a gain
        return best
    candidates = [best]
    usual = depth or _usual_depth(trials.engines) or 0
    for share in DEPTH_SHARES if usual else ():
        start = candidates[-1]._replace(depth=round(share * usual, 2))
        if (shallower := trials.fewest_probes(start, target, min(2 * best.nprobe, most))) is None:
            break
        candidates.append(shallower)
    if usual and not depth:  # near the most that the codes can give, a deeper one saves many lists
        deeper = best._replace(nprobe=1, depth=round(SOMEWHAT_DEEPER * usual, 2))
        candidates += filter(None, [trials.fewest_probes(deeper, target, best.nprobe)])
    seconds = trials.seconds(candidates)
    return candidates[int(seconds.argmin())] if seconds.min() < CLEARLY_FASTER * seconds[0] else best


def _usual_depth(engines: list[Engine]) -> float | None:
    """None without a second stage."""
    models = [engine.trained_model("tune") for engine in engines]
    return max((model.depth for model in models if model.has_second_stage), default=None)


def _outer_refiners(index: Any) -> list[Refine]:
    """Those that a search's k_factor reaches."""
    for layer in layers(index):
        if isinstance(layer, Refine):
            return [layer]
    members = [_outer_refiners(member.index) for member in layer.members] if isinstance(layer, Group) else []
    if any(members) and not all(members):
        raise BadArgument(f"only some members of the {layer.kind} re-rank; tune each member, at(i), by itself")
    return [refiner for refiners in members for refiner in refiners]


def tune(
    index: Any,
    queries: np.ndarray,
    target_recall: float = 0.9,
    k: int = 10,
    *,
    xb: np.ndarray | None = None,
    ground_truth: np.ndarray | None = None,
    max_nprobe: int | None = None,
) -> Tuning:
    """Sets `nprobe`, and `k_factor` where the index re-ranks, to the fastest values at which `queries`
    find `target_recall` of their true top k. If none do, it sets the best that it found, and warns.

    It sets `cell_fraction` where the index has cells. With 200 queries or more it also tries other values of
    `depth`.

    Args:
        xb: The vectors in the index, in the order in which they were added, for an exact search.
        ground_truth: Or each query's true ids, best first, (n, k or more). With neither, the rows that a
            re-ranking index keeps serve as the truth.
        max_nprobe: The most lists that a search may probe.
    """
    layer = layer_of(index)
    engines = [part for part in parts_of(layer) if not isinstance(part, (Wrapper, Group))]
    for part in engines or [index]:
        if not isinstance(part, Engine):
            raise BadType(f"index is or holds a {type(part).__name__}; pass an IndexIVFLODMSQ, or a wrapper around one")
    nlist = max(engine.nlist for engine in engines)
    target, k = checks.real("target_recall", target_recall, 0, 1), checks.integer("k", k, 1, checks.MAX_K)
    queries = checks.Rows(checks.matrix("queries", queries, index.d), "queries")[:]
    most = nlist if max_nprobe is None else min(checks.integer("max_nprobe", max_nprobe, 1), nlist)
    if not len(queries) or not index.ntotal:
        raise BadArgument(f"tune got {len(queries)} queries and an index of {index.ntotal} vectors; both need some")
    refiners = _outer_refiners(layer)
    if ground_truth is None:
        truth = layer.lock.reading(_answers, layer, queries, k, xb)
    elif xb is not None:
        raise BadArgument("xb and ground_truth are both given; pass one of them")
    elif np.ndim(ground_truth) != 2 or np.shape(ground_truth)[1] < k:
        raise BadArgument(f"ground_truth has shape {np.shape(ground_truth)}; pass k={k} or more ids for each query")
    else:
        truth = checks.int64("ground_truth", np.asarray(ground_truth)[:, :k], (len(queries), k))

    k_factors: list[float | None] = [None]
    if refiners:
        steps = np.geomspace(min(DEEPEST_K_FACTOR, max(index.ntotal / k, 1)), 1, 17)
        k_factors = list(dict.fromkeys(round(float(step) * k) / k for step in steps))
    trials, limit = Trials(index, engines, queries, truth), None
    before = [engine.search_effort for engine in engines]
    try:
        deeper = (usual := _usual_depth(engines)) and min(DEEPER * usual, MOST_DEPTH)
        settings = _fastest(trials, k_factors, None, target, most)
        if settings is None and deeper:
            settings = _fastest(trials, k_factors, deeper, target, most)
        if settings is None:
            widest = Settings(most, k_factors[0])
            best, reach = trials.recall(widest), trials.reach(most, index.max_codes)
            if ground_truth is not None and reach < target and (held := trials.reach(nlist, 0)) < min(target, 0.9):
                raise BadArgument(
                    f"only {held:.1%} of ground_truth's ids are in the index; pass ids as search gives them"
                )
            limit = "routing" if reach < target else "codes"
            settings = _fastest(trials, k_factors, None, best - PLATEAU, most) or widest
            remedy = {
                "routing": "raise max_nprobe or max_codes, or train with xq_train",
                "codes": "spend more bits, or " + ("keep finer rows" if refiners else "re-rank by adding ,RFlat"),
            }[limit]
            warnings.warn(
                f"recall reaches only {best:.3f}, not target_recall={target}. The limit is the {limit}: the probed "
                f"lists hold {reach:.3f} of the answers; {remedy}",
                stacklevel=2,
            )
        recall = trials.recall(settings)
    except BaseException:
        for engine, effort in zip(engines, before, strict=True):
            engine.depth, engine.cell_fraction = effort
        raise
    trials.prepare(settings)
    for engine in engines:
        engine.stop = None
    index.nprobe = settings.nprobe
    for refiner in refiners:
        refiner.k_factor = settings.k_factor or 1
    fraction = settings.cell_fraction if trials.has_cells else None
    return Tuning(settings.nprobe, settings.k_factor, recall, limit, settings.depth, None, fraction)
