"""Codes that leave most directions out."""

import faiss
import numpy as np


def decoded(x):
    index = faiss.index_factory(x.shape[1], "IVF1,LODMSQ8_trellis")
    index.train(x)
    index.add(x)
    return index.reconstruct_n()


def test_the_heavy_tail_of_the_strongest_direction_is_not_clipped():
    """That direction has just enough variance for one bit more than the others."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 120), np.float32)
    x[:, :8] *= [2.3] + 7 * [1.5]
    x[:100, 0] = rng.uniform(5, 15, 100)
    assert np.abs(decoded(x) - x)[:100, 0].mean() < 1.6
