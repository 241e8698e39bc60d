"""Fits the stop: a logistic model of "this list holds an answer". csrc/search/stop.c has its inputs."""

from __future__ import annotations

import numpy as np

from .._native.search import STOP_INPUTS, STOP_ROUNDS, Stop

NEWTON_STEPS = 12
RIDGE = 1.0
FEWEST_ANSWERS = 30  # lists that hold one, for a round to be fitted


def _logistic(inputs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The first input is the constant."""
    means, deviations = inputs.mean(0), inputs.std(0) + 1e-3
    means[0], deviations[0] = 0, 1
    x, weights = (inputs - means) / deviations, np.zeros(inputs.shape[1])
    weights[0] = np.log((labels.sum() + 1) / ((~labels).sum() + 1))
    for _ in range(NEWTON_STEPS):
        chances = 1 / (1 + np.exp(-np.clip(x @ weights, -30, 30)))
        curvature = (x.T * (chances * (1 - chances))) @ x + RIDGE * np.eye(len(weights))
        step = np.linalg.solve(curvature, x.T @ (labels - chances) - RIDGE * weights)
        weights += step / max(np.abs(step).max() / 2, 1)
    weights /= deviations
    weights[0] -= weights @ means
    return weights


def fit_worth(trace: np.ndarray, answers: np.ndarray) -> np.ndarray | None:
    """For each round, the weights of the logarithm of a list's odds over its cost. `trace` is a search's,
    and `answers`, (n, k), has the lists of its results. None if too few of those lie beyond the first lists."""
    labels = np.array([np.isin(lists, held) for lists, held in zip(trace["list"], answers, strict=True)])
    rounds = []
    for number in range(STOP_ROUNDS):
        is_own = (trace["list"] >= 0) & (trace["round"] == number)
        if labels[is_own].sum() >= FEWEST_ANSWERS:
            rounds.append(_logistic(trace["inputs"][is_own].astype(np.float64), labels[is_own]))
        elif not rounds:
            return None
    # The second input is the binary logarithm of the cost.
    return np.array([rounds[0], rounds[-1]]) - np.log(2) * np.eye(1, STOP_INPUTS, 1)


def stop_below(worth: np.ndarray, least: float) -> Stop:
    return tuple((worth - least * np.eye(1, STOP_INPUTS)).astype(np.float32).ravel().tolist())
