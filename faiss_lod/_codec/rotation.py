"""Optimized product quantization (Ge, He, Ke and Sun, 2013) with 16-word codebooks, uneven subspaces
and weighted vectors."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from .._native.model import WORDS, Codebooks, subspace_bounds
from .._threads import interruptibly

ROUNDS = 8
WARM_UP_STEPS = 4
FINISHING_STEPS = 3
STRONG_DIRECTIONS = 4
ROTATION_BUDGET = 8 * 400**2  # rounds * d²: in many dimensions the start is already most of the gain


class ProductCode(NamedTuple):
    rotation: np.ndarray  # (d, d) float32; vectors are quantized as x @ rotation
    codebooks: Codebooks
    distortion: float  # the share of the vectors' energy that quantizing loses


def balanced_rotation(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Principal directions, dealt out so that every subspace has as much to code as the next."""
    d = x.shape[1]
    moments = interruptibly(lambda: (weighted := x * np.sqrt(weights)[:, None]).T @ weighted)
    variances, directions = interruptibly(np.linalg.eigh, moments.astype(np.float64))
    variances, directions = np.maximum(variances[::-1], 1e-9 * variances[-1] + 1e-30), directions[:, ::-1]
    # A direction's claim on bits is the log of its variance over that of the ones too weak to get any.
    claims = np.maximum(np.log(3 * variances / np.median(variances[: 2 * count])), 0) + 1e-6
    room = np.diff(subspace_bounds(d, count))
    members: list[list[int]] = [[] for _ in range(count)]
    loads = [(0.0, subspace) for subspace in range(count)]
    for direction in range(d):
        load, subspace = heapq.heappop(loads)
        members[subspace].append(direction)
        if len(members[subspace]) < room[subspace]:
            heapq.heappush(loads, (load + claims[direction], subspace))
    return np.ascontiguousarray(directions[:, np.concatenate(members)], np.float32)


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


def _refine(
    x: np.ndarray, weights: np.ndarray, count: int, rounds: int, rng: np.random.Generator
) -> tuple[np.ndarray, Codebooks, np.ndarray]:
    """Alternates Lloyd steps with `rounds` new rotations. Returns the rotation, codebooks and decoded x."""
    rotation, y = np.eye(x.shape[1], dtype=np.float32), x
    # Words that start near the mean spread out evenly; ones that start on outliers stay there.
    codebooks = Codebooks(np.ascontiguousarray(x[rng.choice(len(x), WORDS, len(x) < WORDS)].T / 2), count)
    for step in range(WARM_UP_STEPS + max(rounds, WARM_UP_STEPS)):
        codebooks, decoded = lloyd_step(codebooks, y, weights, rng)
        if 0 <= step - WARM_UP_STEPS < rounds:
            rotation = interruptibly(procrustes, x, weights, decoded)
            y = x @ rotation
    return rotation, codebooks, decoded


def train_product_code(
    x: np.ndarray, weights: np.ndarray, count: int, rotate: bool, rng: np.random.Generator
) -> ProductCode:
    """x is (n, d) float32 and `weights` (n,) float32."""
    d = x.shape[1]
    rotation = balanced_rotation(x, weights, count) if rotate else np.eye(d, dtype=np.float32)
    # Sixteen words span only a subspace's few strongest directions, so only those are worth rotating.
    bounds = subspace_bounds(d, count)
    strong = np.flatnonzero(np.arange(d) - np.repeat(bounds[:-1], np.diff(bounds)) < (STRONG_DIRECTIONS if rotate else d))
    rounds = min(ROUNDS, ROTATION_BUDGET // len(strong) ** 2) if rotate else 0
    turn, trained, _ = _refine(interruptibly(np.matmul, x, rotation[:, strong]), weights, count, rounds, rng)
    rotation[:, strong] = interruptibly(np.matmul, rotation[:, strong], turn)

    words = np.zeros((d, WORDS), np.float32)
    words[strong] = trained.words
    codebooks, y = Codebooks(words, count), interruptibly(np.matmul, x, rotation)
    for _ in range(FINISHING_STEPS):
        codebooks, decoded = lloyd_step(codebooks, y, weights, rng)
    lost, energy = (float(weights @ np.einsum("ij,ij->i", part, part)) for part in (decoded - y, y))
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
