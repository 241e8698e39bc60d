"""Recall on real vectors, where they are at hand. bench/recall.py holds every floor."""

from pathlib import Path

import faiss
import numpy as np
import pytest

import faiss_lod

DATA = Path(__file__).parents[2] / "shared" / "data"


def real(name):
    if not (DATA / name).exists():
        pytest.skip(f"needs the real vectors in {name}")
    return np.load(DATA / name)


def recall(x, queries, factory, metric, **settings):
    index = faiss_lod.index_factory(x.shape[1], factory, metric)
    index.train(x)
    index.add(x)
    for name, value in settings.items():
        setattr(index, name, value)
    truth = faiss.knn(queries, x, 10, metric)[1]
    return faiss.eval_intersection(index.search(queries, 10)[1], truth) / truth.size


def test_word_vectors_at_100_bits():
    x = real("glove100.f16.npy").astype(np.float32)
    faiss.normalize_L2(x)
    assert recall(x[3000:], x[:1000], "IVF338,LODMSQ25x4", faiss.METRIC_INNER_PRODUCT, nprobe=34) >= 0.42


def test_recommender_factors_at_100_bits_under_a_scan_budget():
    stored = real("movielens200.npz")
    x, queries = stored["xb"].astype(np.float32), stored["xq"][:400].astype(np.float32)
    assert recall(x, queries, "IVF95,LODMSQ25x4", faiss.METRIC_INNER_PRODUCT, nprobe=95, max_codes=600) >= 0.58
