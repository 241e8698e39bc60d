"""Optimized product quantization (Ge, He, Ke and Sun, 2013) with 16-word codebooks, uneven subspaces
and weighted vectors."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from ..._native.model import WORDS, Codebooks, subspace_bounds
from ..._support.threads import interruptibly
from ..split import row_dots, unit_rows

ROUNDS = 24
ROTATION_BUDGET = 5 * 400**2  # rounds * dimensions²: in many dimensions the start is most of the gain
RANDOM_START_ROUNDS = 8  # at least, whatever they cost
TRIAL_ROUNDS, TRIAL_VECTORS = 3, 6000
LLOYD_STEPS = 3  # before the first round, and after the last
STRONG_DIRECTIONS = 4  # of a subspace: sixteen words span no more, so only those are worth rotating
MIXING_ALLOWANCE = 1.02  # mixing guards against rare large values, which an average error does not show


class ProductCode(NamedTuple):
    rotation: np.ndarray  # (d, d) float32; vectors are quantized as x @ rotation
    codebooks: Codebooks
    distortion: float  # the share of the vectors' energy that quantizing loses


def principal_axes(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances, descending, and their directions as columns."""
    moments = interruptibly(lambda: (weighted := x * np.sqrt(weights)[:, None]).T @ weighted)
    variances, directions = interruptibly(np.linalg.eigh, moments.astype(np.float64))
    return np.maximum(variances[::-1], 1e-9 * variances[-1] + 1e-30), directions[:, ::-1].astype(np.float32)


def _ranks_within_subspaces(d: int, count: int) -> np.ndarray:
    bounds = subspace_bounds(d, count)
    return np.arange(d) - np.repeat(bounds[:-1], np.diff(bounds))


def dealt_start(variances: np.ndarray, directions: np.ndarray, count: int) -> np.ndarray:
    """The principal directions, dealt out so that every subspace has as much to code as the next."""
    # A direction's claim on bits is the log of its variance over that of the ones too weak to get any.
    claims = np.maximum(np.log(3 * variances / np.median(variances[: 2 * count])), 0) + 1e-6
    room = np.diff(subspace_bounds(len(variances), count))
    members: list[list[int]] = [[] for _ in range(count)]
    loads = [(0.0, subspace) for subspace in range(count)]
    for direction, claim in enumerate(claims):
        load, subspace = heapq.heappop(loads)
        members[subspace].append(direction)
        if len(members[subspace]) < room[subspace]:
            heapq.heappush(loads, (load + claim, subspace))
    return np.ascontiguousarray(directions[:, np.concatenate(members)])


def _random_rotation(d: int, rng: np.random.Generator) -> np.ndarray:
    return interruptibly(np.linalg.qr, rng.standard_normal((d, d)))[0].astype(np.float32)


def mixed_start(directions: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The strongest directions mixed at random, for data in which one direction needs more than the
    four bits of one codebook."""
    d = len(directions)
    mixed = min(2 * count, d)
    turn = _random_rotation(mixed, rng)
    columns = np.hstack([interruptibly(np.matmul, directions[:, :mixed], turn), directions[:, mixed:]])
    rotation = np.empty((d, d), np.float32)
    rotation[:, np.argsort(_ranks_within_subspaces(d, count), kind="stable")] = columns
    return rotation


def lloyd_step(
    codebooks: Codebooks, y: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> tuple[Codebooks, np.ndarray]:
    """Better codebooks, and y as the old ones decode it. An unused word restarts on a vector."""
    decoded, sums, masses = codebooks.tally(y, weights)
    masses = masses[codebooks.owners]
    words = np.where(masses > 0, sums / np.maximum(masses, 1e-30), y[rng.integers(len(y), size=WORDS)].T)
    return Codebooks(np.ascontiguousarray(words, np.float32), codebooks.count), decoded


def procrustes(x: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The rotation that takes x nearest to its targets."""
    left, _, right = np.linalg.svd(x.T @ (targets * weights[:, None]))
    return left @ right


def _refined(
    x: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    count: int,
    rounds: int,
    rng: np.random.Generator,
    turns_all: bool = False,
) -> tuple[np.ndarray, Codebooks]:
    """Alternates Lloyd steps with up to `rounds` new rotations of the strong directions."""
    strong = np.flatnonzero(
        _ranks_within_subspaces(len(start), count) < (len(start) if turns_all else STRONG_DIRECTIONS)
    )
    y = x = interruptibly(np.matmul, x, start[:, strong])
    rotation, codebooks, turn = start.copy(), _first_words(y, count, rng), None
    for step in range(
        LLOYD_STEPS + min(rounds, max(ROTATION_BUDGET // len(strong) ** 2, RANDOM_START_ROUNDS * turns_all))
    ):
        codebooks, decoded = lloyd_step(codebooks, y, weights, rng)
        if step >= LLOYD_STEPS:
            turn = interruptibly(procrustes, x, weights, decoded)
            y = x @ turn
    if turn is not None:
        rotation[:, strong] = start[:, strong] @ turn
    words = np.zeros((len(start), WORDS), np.float32)
    words[strong] = codebooks.words
    return rotation, Codebooks(words, count)


def _first_words(y: np.ndarray, count: int, rng: np.random.Generator) -> Codebooks:
    """Words that start near the mean spread out evenly; ones that start on outliers stay there."""
    return Codebooks(np.ascontiguousarray(y[rng.choice(len(y), WORDS, len(y) < WORDS)].T / 2), count)


def _score_error(x: np.ndarray, weights: np.ndarray, rotation: np.ndarray, codebooks: Codebooks) -> float:
    """The squared error of inner products with other vectors like x, once norms are restored."""
    y = interruptibly(np.matmul, x, rotation)
    errors = unit_rows(codebooks.tally(y, weights)[0]) * np.sqrt(row_dots(y, y))[:, None] - y
    products = interruptibly(np.matmul, errors, y[:512].T)
    return float(weights @ np.square(products) @ weights[:512])


def _best_start(x: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    variances, directions = principal_axes(x, weights)
    rows = rng.permutation(len(x))[:TRIAL_VECTORS]
    dealt, mixed = (
        _refined(x[rows], weights[rows], start, count, TRIAL_ROUNDS, rng)
        for start in (dealt_start(variances, directions, count), mixed_start(directions, count, rng))
    )
    dealt_error, mixed_error = (_score_error(x[rows], weights[rows], *trial) for trial in (dealt, mixed))
    return mixed[0] if mixed_error < MIXING_ALLOWANCE * dealt_error else dealt[0]


def train_product_code(
    x: np.ndarray, weights: np.ndarray, count: int, rotate: bool, rng: np.random.Generator, from_random: bool = False
) -> ProductCode:
    """x is (n, d) float32 and `weights` (n,) float32. `from_random` is plain OPQ, from a random rotation."""
    if rotate:
        start = _random_rotation(x.shape[1], rng) if from_random else _best_start(x, weights, count, rng)
        rotation, codebooks = _refined(x, weights, start, count, ROUNDS, rng, turns_all=from_random)
        y = interruptibly(np.matmul, x, rotation)
    else:
        rotation, codebooks, y = np.eye(x.shape[1], dtype=np.float32), _first_words(x, count, rng), x
    for _ in range(LLOYD_STEPS if rotate else ROUNDS):
        codebooks, decoded = lloyd_step(codebooks, y, weights, rng)
    lost, energy = (float(weights @ row_dots(part, part)) for part in (decoded - y, y))
    return ProductCode(rotation, codebooks, lost / energy if energy else 1.0)


def stretching(queries: np.ndarray, power: float) -> tuple[np.ndarray, np.ndarray]:
    """The queries' second moment to this power, and its inverse. Quantizing in that space spends the
    bits where queries are large."""
    rows = queries.astype(np.float64)
    rows /= np.abs(rows).max() or 1
    moments = rows.T @ rows
    variances, directions = interruptibly(np.linalg.eigh, moments)
    # A sample says little of the directions that it barely reaches.
    floor = np.median(variances[-min(len(rows), len(variances)) :]) * min(len(variances) / len(rows), 1)
    factors = (np.maximum(variances, 0) + max(floor, 1e-8 * variances[-1], 1e-30)) ** power
    factors /= np.exp(np.log(factors).mean())
    return (directions * factors) @ directions.T, (directions / factors) @ directions.T
