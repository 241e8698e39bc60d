"""Trains a model on vectors that already have their lists."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._native.matrix import ShortMatrix
from .._native.model import LEVELS, quantize
from .._routing.partition import Partition
from .._support.checks import spans
from .._support.errors import BadArgument
from .._support.groups import list_means, with_stand_ins
from .._support.threads import interruptibly
from . import scale, side, split
from .codec import Codec
from .model import Model
from .options import CUSTOM, Budget, Options
from .product import training as rotation
from .product.codec import ProductCodec

CODEBOOK_VECTORS = 20_000
STANDING_OUT = 1.25
STRAY = 3  # times the length that nine in ten residuals stay within
# Shares of a score's variance that rounding adds, by measurement: with the usual tables, and with the
# fine ones and an 8-bit side value.
COARSE_ROUNDING, FINE_ROUNDING = 8e-4, 2.5e-4
TOLERATED_ROUNDING = 0.03  # beside the codes' own error


def _usual_length(norms: np.ndarray, share: float) -> float:
    return float(np.quantile(norms[norms > 0], share)) if norms.any() else 0.0


@dataclass(frozen=True, eq=False)
class Sample:
    """Training vectors, as given, and their lists."""

    partition: Partition
    x: np.ndarray
    lists: np.ndarray
    is_l2: bool
    seed: int

    @property
    def nlist(self) -> int:
        return len(self.partition.centres)

    def rerouted(self, partition: Partition) -> Sample:
        """The same centres under another routing rule, so all that is cached still holds."""
        sample = dataclasses.replace(self, partition=partition)
        vars(sample).update(vars(self), partition=partition)
        return sample

    def residuals(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.partition.internal(self.x[rows]) - self.partition.centres[self.lists[rows]]

    @cached_property
    def squared_norms(self) -> np.ndarray:
        """‖x‖² about the true zero, in internal units."""
        return np.einsum("ij,ij->i", self.x, self.x, dtype=np.float64) * self.partition.unit**2

    @cached_property
    def typical_rows(self) -> np.ndarray:
        return np.random.default_rng(self.seed).permutation(len(self.x))[:CODEBOOK_VECTORS]

    @cached_property
    def residual_norms(self) -> np.ndarray:
        parts = (self.residuals(rows) for rows in spans(len(self.x), 4 * self.x.shape[1]))
        return np.sqrt(np.concatenate([split.row_dots(part, part) for part in parts]), dtype=np.float64)

    @cached_property
    def is_ordinary(self) -> np.ndarray:
        """False for the strays, far outside their lists. One of them could stretch every statistic, and
        encoding keeps them apart as outliers anyway."""
        norms, is_empty = self.residual_norms, np.bincount(self.lists, minlength=self.nlist) == 0
        usual = with_stand_ins(norms, self.lists, np.zeros((self.nlist, 1)), is_empty).quantiles(np.array([0.9]))
        return norms <= STRAY * np.maximum(usual[self.lists, 0], _usual_length(norms, 0.5))

    def tamed_residuals(self, rows: np.ndarray) -> np.ndarray:
        """Shortened where they are far longer than the rest, for statistics over all lists."""
        norms = self.residual_norms
        factors = np.minimum(STRAY * _usual_length(norms, 0.9) / np.maximum(norms[rows], 1e-30), 1)
        return self.residuals(rows) * factors.astype(np.float32)[:, None]

    @cached_property
    def rarities(self) -> np.ndarray:
        return rarities(self)


class WordSpace(NamedTuple):
    """The part of a model that all lists share."""

    codec: Codec
    distortion: float


class Split(NamedTuple):
    directions: np.ndarray  # v, (nlist, d) float32
    axes: np.ndarray  # w, the same
    is_centres: bool


def fit_split(sample: Sample, options: Options, queries: np.ndarray | None) -> Split | None:
    if sample.is_l2 or not options.lod:
        return None
    directions = split.centre_directions(sample.partition)
    if callable(options.direction):
        directions = split.custom_directions(options.direction, sample.partition, sample.x, sample.lists)
    elif options.direction == CUSTOM:
        raise BadArgument("direction was a callable, which a saved index cannot keep; build a new index with it")
    elif options.direction == "principal" and queries is not None:
        directions = split.principal_directions(sample.nlist, queries)
    elif options.direction == "query" and queries is not None:
        best_lists = sample.partition.route(queries, min(split.LISTS_A_QUERY, sample.nlist), is_l2=False)
        directions = split.conditional_directions(directions, queries, best_lists)
    axes = directions
    if options.oblique:
        axes = split.oblique_axes(directions, sample.tamed_residuals(sample.typical_rows))
    return Split(directions.astype(np.float32), axes.astype(np.float32), options.direction == "centre")


def choose_side_bits(sample: Sample, lod: Split | None, budget: Budget) -> int:
    """Eight where four more bits of z remove more error from a score than one more codebook would."""
    if len(budget.side_choices) == 1:
        return budget.side_choices[0]
    rows, d = sample.typical_rows[:4096], sample.x.shape[1]
    residuals, lists = sample.tamed_residuals(rows).astype(np.float64), sample.lists[rows]
    # The vectors stand in for the queries that will find them.
    if lod:
        directions, axes = lod.directions[lists], lod.axes[lists]
        weights = split.row_dots(split.unit_rows(sample.x[rows].astype(np.float64)), axes)
        side_variance = np.mean((weights * split.row_dots(residuals, directions)) ** 2)
        energy = np.mean(split.orthogonal_parts(residuals, directions, axes) ** 2)
    else:
        squares = split.row_dots(residuals, residuals)
        halves = (squares - list_means(squares, lists, sample.nlist)[lists]) / 2  # which the tilt mostly predicts
        side_variance = np.mean(split.row_dots(residuals, sample.partition.centres[lists]) ** 2 + halves**2 / 4)
        energy = np.mean(squares**2) / d
    # A 4-bit grid loses about 0.7% of a variance, and product codes 1.4 times what perfect ones would.
    code_error = 1.4 * energy * 4.0 ** (-4 * budget.codebooks(4) / d)
    return 8 if 0.007 * side_variance > code_error * (4.0 ** (4 / d) - 1) else 4


def _emphasis(values: np.ndarray, plateau: float) -> np.ndarray:
    """Weights that rise steeply with the values, and level off at this share of nearly the largest."""
    ceiling = plateau * np.quantile(values, 0.995)
    return np.minimum(values / ceiling, 1) ** 4 if ceiling > 0 else np.ones(len(values))


def rarities(sample: Sample) -> np.ndarray:
    """How far each residual points into directions in which few others do; all ones if none stands out."""
    typical = split.unit_rows(sample.residuals(sample.typical_rows))
    moments = interruptibly(np.matmul, typical.T, typical).astype(np.float64)
    # The ridge grows where the sample is too small to show which directions are rare.
    ridge = (np.trace(moments) / len(moments) + 1e-30) * (0.01 + (len(moments) / len(typical)) ** 2)
    inverse = interruptibly(np.linalg.inv, moments + ridge * np.eye(len(moments))).astype(np.float32)
    usual, unusual = np.quantile(split.row_dots(typical[:4096] @ inverse, typical[:4096]), [0.5, 0.995])
    out = np.ones(len(sample.x))
    if unusual < STANDING_OUT * usual:  # uneven weights would only shrink the sample
        return out
    for rows in spans(len(out), 4 * len(moments)):
        residuals = split.unit_rows(sample.residuals(rows))
        out[rows] = split.row_dots(residuals @ inverse, residuals)
    return np.maximum(out, 0)


def likely_answers(sample: Sample, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows to train the codebooks on, and their weights. Under inner product the answers are the vectors
    that stick out, by their length or by a rare direction, so their errors count for more."""
    importance = _emphasis(np.sqrt(sample.squared_norms), 0.5) * _emphasis(sample.rarities, 1)
    importance += importance.mean() / 10 + 1e-30
    chances = np.minimum(importance * (CODEBOOK_VECTORS / importance.sum()), 1)
    chances = np.ones(len(chances)) if len(chances) <= CODEBOOK_VECTORS else chances
    rows = np.flatnonzero(rng.random(len(chances)) < chances)
    weights = (importance / chances)[rows]
    return rows, (weights / weights.max()).astype(np.float32)


def fit_words(sample: Sample, lod: Split | None, count: int, options: Options, queries: np.ndarray | None) -> WordSpace:
    rng = np.random.default_rng(sample.seed)
    if options.paper or sample.is_l2:
        rows, weights = sample.typical_rows, np.ones(len(sample.typical_rows), np.float32)
    else:
        rows, weights = likely_answers(sample, rng)
    parts = sample.residuals(rows)
    if lod:
        parts = split.orthogonal_parts(parts, lod.directions[sample.lists[rows]], lod.axes[sample.lists[rows]])
    stretch = shrink = None
    if options.stretch and queries is not None:
        if sample.is_l2:  # an error meets q - c there, not q
            queries = sample.partition.internal(queries) - sample.partition.centres[sample.partition.nearest(queries)]
        stretch, shrink = rotation.stretching(queries, options.stretch)
        parts = parts @ stretch.astype(np.float32)
    parts = split.unit_rows(parts) if options.msq else parts
    code = rotation.train_product_code(parts, weights, count, options.rotate, rng, from_random=options.paper)
    if stretch is None or shrink is None:
        return WordSpace(ProductCodec(code.codebooks, ShortMatrix.pack(code.rotation.T), None), code.distortion)
    decoder, encoder = (ShortMatrix.pack(code.rotation.T @ matrix) for matrix in (shrink, stretch))
    return WordSpace(ProductCodec(code.codebooks, decoder, encoder), code.distortion)


def table_precision(sample: Sample, distortion: float) -> tuple[bool, bool]:
    """Whether the tables must be fine, and whether local, for rounding to stay small beside the codes' error."""
    magnification = 1.0
    if sample.is_l2:  # a shared table rounds in proportion to ‖q‖, where only ‖q - c‖ is signal
        residuals, lists = sample.tamed_residuals(sample.typical_rows), sample.lists[sample.typical_rows]
        spreads = list_means(split.row_dots(residuals, residuals), lists, sample.nlist)
        offsets = split.row_dots(sample.partition.centres, sample.partition.centres)
        magnification += float(np.quantile((offsets / np.maximum(spreads, 1e-30))[lists], 0.75))
    tolerated = TOLERATED_ROUNDING * distortion
    is_local = magnification > 4 and FINE_ROUNDING * magnification > tolerated
    return COARSE_ROUNDING * (1 if is_local else magnification) > tolerated, is_local


def fit_model(sample: Sample, lod: Split | None, words: WordSpace, options: Options) -> Model:
    """Encodes the sample, and fits each list's two scalar quantizers to what comes out."""
    nlist, lists = sample.nlist, sample.lists
    fine_tables, local_tables = table_precision(sample, words.distortion)
    model = Model(
        partition=sample.partition,
        codec=words.codec,
        axes=lod.axes.astype(np.float16) if lod else None,
        directions=lod.directions.astype(np.float16) if lod and not lod.is_centres else None,
        levels=np.ones((nlist, LEVELS), np.float32),
        sides=np.repeat(np.array([[0], [1], [0]], np.float32), nlist, axis=1),
        side_bits=options.uq_bits or 0,
        is_l2=sample.is_l2,
        is_scaled=options.msq,
        keeps_outliers=not options.paper,
        fine_tables=fine_tables,
        local_tables=local_tables,
    )
    scales, along, leak = quantize(model.struct, sample.x, lists)[1]
    if not options.paper:
        scales, along, leak, lists = (values[sample.is_ordinary] for values in (scales, along, leak, lists))
    levels, sides = model.levels, model.sides
    if options.msq:
        levels = scale.train_levels(scales, lists, nlist, options.sq_bits, pooled=not options.paper)
    if model.side_bits:
        rounded = np.empty(len(lists))
        for rows in spans(len(lists), 256):
            rounded[rows] = levels[lists[rows], scale.nearest_levels(scales[rows], levels[lists[rows]])]
        z, clip = along - rounded * leak, options.clip or 0.0
        if options.paper:
            ranges = side.exact_ranges(z, lists, nlist, clip)
        else:
            ranges = side.steadied_ranges(z, rounded, lists, nlist, clip)
        sides = side.uniform_grid(ranges, model.side_bits)
    return dataclasses.replace(model, levels=levels, sides=sides)
