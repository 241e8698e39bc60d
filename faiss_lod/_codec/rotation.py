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
FINISHING_STEPS = 4
ROTATION_BUDGET = 8 * 256**2  # rounds * d²: in many dimensions the start is already most of the gain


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


def train_product_code(
    x: np.ndarray, weights: np.ndarray, count: int, rotate: bool, rng: np.random.Generator
) -> ProductCode:
    """x is (n, d) float32 and `weights` (n,) float32."""
    d = x.shape[1]
    rotation = balanced_rotation(x, weights, count) if rotate else np.eye(d, dtype=np.float32)
    y = interruptibly(np.matmul, x, rotation)
    # Words that start near the mean spread out evenly; ones that start on outliers stay there.
    codebooks = Codebooks(np.ascontiguousarray(y[rng.choice(len(y), WORDS, len(y) < WORDS)].T / 2), count)
    rounds = min(ROUNDS, ROTATION_BUDGET // d**2) if rotate else 0
    for step in range(WARM_UP_STEPS + ROUNDS + FINISHING_STEPS):
        codebooks, decoded = lloyd_step(codebooks, y, weights, rng)
        if 0 <= step - WARM_UP_STEPS < rounds:
            rotation = procrustes(x, weights, decoded)
            y = x @ rotation
    decoded -= y
    lost, energy = (float(weights @ np.einsum("ij,ij->i", part, part)) for part in (decoded, y))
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
