"""Training from end to end: the lists, the defaults that depend on the data, and what a sample of
queries shows to be better."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._codec import fitting
from .._codec.fitting import Sample, Split, WordSpace
from .._codec.model import Model
from .._codec.options import DEFAULT_CLIP, Budget, Options
from .._codec.split import LISTS_A_QUERY, PRIOR_QUERIES
from .._routing import router as routing
from .._routing.partition import Partition
from .._support.checks import Rows
from .._support.errors import BadArgument, callers_level
from .._support.groups import list_means
from .validation import FEWEST_QUERIES, Validator, is_clear_gain

SAMPLE_VECTORS = 100_000
SAMPLE_BYTES = 512 << 20
MOST_QUERIES = 20_000
HARMLESS_REPEATS = 0.05  # as a share of the queries
STRETCH = 0.25
DRAG = 0.25  # of a list's usual residual


class Trained(NamedTuple):
    model: Model
    choices: Options  # with nothing left open


class Candidate(NamedTuple):
    choices: Options
    lod: Split | None
    words: WordSpace
    model: Model


def draw_sample(x: Rows, d: int, nlist: int, parameters: Any, options: Options) -> np.ndarray:
    """The paper's quantizers see every vector. Ours keep outliers apart, so a sample is enough."""
    wanted = max(nlist * parameters.max_points_per_centroid, SAMPLE_VECTORS)
    size = len(x) if options.paper else min(wanted, max(SAMPLE_BYTES // (4 * d), 40 * nlist))
    return x.sample(size, np.random.default_rng(parameters.seed % 2**32))


def recentred(sample: Sample) -> Sample:
    """Moves each centre that strays have dragged off its list back to the mean of the rest."""
    if sample.is_ordinary.all():
        return sample
    old, lists = sample.partition, sample.lists
    rows = np.flatnonzero(sample.is_ordinary & np.isin(lists, lists[~sample.is_ordinary]))
    means = routing.with_means(old, sample.x[rows], lists[rows], old.centres).centres
    widths = list_means(sample.residual_norms[rows], lists[rows], sample.nlist)
    is_dragged = np.linalg.norm(means - old.centres, axis=1) > DRAG * widths
    if not is_dragged.any():
        return sample
    partition = dataclasses.replace(old, centres=np.where(is_dragged[:, None], means, old.centres))
    return dataclasses.replace(sample, partition=partition, lists=partition.nearest(sample.x))


def _without_repeats(queries: np.ndarray) -> np.ndarray:
    """Copies of a query on both sides of the validation split would reward a model for memorising it."""
    firsts = np.unique(queries.view(f"V{queries[0].nbytes}"), return_index=True)[1]
    return queries if len(firsts) >= (1 - HARMLESS_REPEATS) * len(queries) else queries[np.sort(firsts)]


def draw_queries(queries: Rows | None, options: Options, seed: int) -> np.ndarray | None:
    if queries is not None and len(queries):
        rng = np.random.default_rng(seed)
        return _without_repeats(rng.permutation(queries.sample(MOST_QUERIES, rng)))
    for name, needs_queries in (
        ("direction", options.direction in ("query", "principal")),
        ("stretch", options.stretch),
    ):
        if needs_queries:
            raise BadArgument(f"{name}={getattr(options, name)!r} is learnt from queries; pass train(x, xq_train=...)")
    return None


def _routed(sample: Sample, rule: str | None) -> Partition:
    if rule == "direction":
        return routing.routed_by_direction(sample.partition, sample.squared_norms, sample.lists)
    if rule == "spread":
        return routing.routed_by_spread(sample.partition, sample.x, sample.lists)
    return sample.partition


def _defaults(sample: Sample, options: Options, rules: tuple[str, ...]) -> Options:
    choices = options.with_defaults(stretch=0.0)
    if options.lod:
        choices = choices.with_defaults(clip=0.0 if options.paper else DEFAULT_CLIP)
    if sample.is_l2:
        return choices
    by_direction = "direction" in rules and not options.paper and routing.has_equal_norms(sample.squared_norms)
    choices = choices.with_defaults(routing="direction" if by_direction else "centre")
    return choices.with_defaults(direction="centre", oblique=not options.paper) if options.lod else choices


def _fit(
    sample: Sample,
    choices: Options,
    budget: Budget,
    queries: np.ndarray | None,
    words: WordSpace | None = None,
) -> Candidate:
    lod = fitting.fit_split(sample, choices, queries)
    if choices.lod and choices.uq_bits is None:
        bits = min(budget.side_choices) if choices.paper else fitting.choose_side_bits(sample, lod, budget)
        choices = choices.with_defaults(uq_bits=bits)
    words = words or fitting.fit_words(sample, lod, budget.codebooks(choices.uq_bits or 0), choices, queries)
    return Candidate(choices, lod, words, fitting.fit_model(sample, lod, words, choices))


def _best_by_validation(
    sample: Sample, options: Options, choices: Options, budget: Budget, queries: np.ndarray, rules: tuple[str, ...]
) -> Candidate:
    """Tries one change at a time, and keeps those that clearly win on queries that no candidate has seen."""
    held_out = min(len(queries) // 2, 1000)
    validator, queries = Validator(sample, queries[:held_out]), queries[held_out:]
    if options.routing is None and not sample.is_l2:
        reaches = {rule: validator.reach(_routed(sample, rule)) for rule in rules}
        farthest = max(rules, key=lambda rule: reaches[rule].mean())
        if is_clear_gain(reaches[farthest], reaches[str(choices.routing)]):
            choices = dataclasses.replace(choices, routing=farthest)
    sample = sample.rerouted(_routed(sample, choices.routing))

    best = _fit(sample, choices, budget, queries)
    hits = validator.hits(best.model)

    def attempt(words: WordSpace | None = None, **changes: Any) -> None:
        nonlocal best, hits
        candidate = _fit(sample, dataclasses.replace(best.choices, **changes), budget, queries, words)
        if is_clear_gain(found := validator.hits(candidate.model), hits):
            best, hits = candidate, found

    if options.stretch is None and options.rotate:
        attempt(stretch=STRETCH)
    if best.lod and options.direction is None:
        # With fewer queries a list, its own direction is the centre's all over again.
        has_enough = LISTS_A_QUERY * len(queries) >= PRIOR_QUERIES * sample.nlist
        for direction in ("query", "principal") if has_enough else ("principal",):
            attempt(best.words, direction=direction)  # one direction in d barely moves the codebooks
    for bits in set(budget.side_choices) - {best.choices.uq_bits or 0}:
        attempt(uq_bits=bits)
    return best


def train_model(
    sample: Sample,
    options: Options,
    budget: Budget,
    queries: np.ndarray | None,
    router: routing.Router,
) -> Trained:
    rules = router.rules
    if options.routing and options.routing not in rules:
        raise BadArgument(
            f"routing={options.routing!r} cannot apply, since this quantizer does the probing; leave it out, or "
            "pass an empty flat quantizer"
        )
    choices = _defaults(sample, options, rules)
    if queries is not None and len(queries) >= FEWEST_QUERIES and not options.paper:
        best = _best_by_validation(sample, options, choices, budget, queries, rules)
    else:
        if queries is not None and choices.direction not in ("query", "principal") and not choices.stretch:
            cause = "paper=True fixes every choice" if options.paper else f"it takes {FEWEST_QUERIES} distinct ones"
            warnings.warn(f"xq_train's {len(queries)} queries are not used: {cause}", stacklevel=callers_level())
        sample = sample.rerouted(_routed(sample, choices.routing))
        best = _fit(sample, choices, budget, queries)
    return Trained(best.model, best.choices)
