import pickle

import faiss
import numpy as np
import pytest

import faiss_lod
from faiss_lod._tools.trials import Trials

rng = np.random.default_rng(0)
POINTS = (rng.standard_normal((40, 24))[rng.integers(40, size=3100)] + rng.standard_normal((3100, 24))).astype("f")
X, QUERIES = POINTS[100:], POINTS[:100]


def filled(factory, metric=faiss.METRIC_INNER_PRODUCT):
    index = faiss.index_factory(24, factory, metric)
    index.train(X)
    index.add_with_ids(X, np.arange(len(X)) * 7) if "IDMap" in factory else index.add(X)
    return index


def recall(index, step=1):
    truth = faiss.knn(QUERIES, X, 10, index.metric_type)[1] * step
    return faiss.eval_intersection(index.search(QUERIES, 10)[1], truth) / truth.size


@pytest.mark.parametrize("metric", [faiss.METRIC_INNER_PRODUCT, faiss.METRIC_L2])
def test_it_sets_the_fewest_probes_that_reach_the_target(metric):
    index = filled("IVF60,LODMSQ13", metric)
    tuning = faiss_lod.tune(index, QUERIES, 0.8, xb=X)
    assert tuning.reached and tuning.k_factor is None and index.nprobe == tuning.nprobe > 1
    assert recall(index) == pytest.approx(tuning.recall) and tuning.recall >= 0.8
    index.nprobe -= 1
    assert recall(index) < 0.8


@pytest.mark.parametrize("factory", ["IVF60,LODMSQ6,RFlat", "IDMap,IVF60,LODMSQ6,RFlat"])
def test_a_reranking_index_is_its_own_truth(factory):
    index = filled(factory)
    tuning = faiss_lod.tune(index, QUERIES, target_recall=0.95)
    assert tuning.reached and tuning.k_factor > 1
    assert recall(index, 7 if "IDMap" in factory else 1) == pytest.approx(tuning.recall) and tuning.recall >= 0.95


@pytest.mark.parametrize(("factory", "most", "limit"), [("LODMSQ2", None, "codes"), ("LODMSQ6,RFlat", 1, "routing")])
def test_it_says_what_the_limit_is(factory, most, limit):
    index = filled(f"IVF60,{factory}")
    truth = faiss.knn(QUERIES, X, 20, index.metric_type)[1]
    with pytest.warns(UserWarning, match=f"The limit is the {limit}"):
        tuning = faiss_lod.tune(index, QUERIES, 0.95, ground_truth=truth, max_nprobe=most)
    assert (tuning.reached, tuning.limit) == (False, limit)
    assert recall(index) == pytest.approx(tuning.recall)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "pass xb or ground_truth"),
        ({"xb": X[:5]}, "xb has 5 rows"),
        ({"xb": X[::-1]}, "not the index's 3000 vectors in the order"),
        ({"ground_truth": np.full((100, 10), -1)}, "0.0% of ground_truth's ids"),
        ({"ground_truth": np.arange(5000, 6000).reshape(100, 10)}, "0.0% of ground_truth's ids"),
        ({"xb": X, "target_recall": 90}, "target_recall=90"),
        ({"ground_truth": np.zeros((100, 3), int)}, r"ground_truth has shape \(100, 3\)"),
    ],
)
def test_bad_arguments_leave_the_settings(arguments, message):
    index = filled("IVF60,LODMSQ6")
    with pytest.raises(ValueError, match=message):
        faiss_lod.tune(index, QUERIES, **arguments)
    assert index.nprobe == 1


def test_a_normalising_index_is_judged_by_cosine():
    x = X * np.geomspace(0.1, 10, len(X), dtype="f")[:, None]
    index = faiss.index_factory(24, "L2norm,IVF60,LODMSQ13", faiss.METRIC_INNER_PRODUCT)
    index.train(x)
    index.add(x)
    tuning = faiss_lod.tune(index, QUERIES, 0.7, xb=x)
    truth = faiss.knn(QUERIES, x / np.linalg.norm(x, axis=1, keepdims=True), 10, index.metric_type)[1]
    found = faiss.eval_intersection(index.search(QUERIES, 10)[1], truth) / truth.size
    assert tuning.reached and tuning.recall == pytest.approx(found, abs=0.005)


def test_a_large_offset_does_not_blur_the_true_answers(monkeypatch):
    index = faiss.index_factory(24, "IVF60,LODMSQ13,RFlat")
    index.train(X + 1e4)
    index.add(X + 1e4)
    monkeypatch.setattr(faiss.cvar, "distance_compute_blas_threshold", 1)  # as for a large batch
    assert faiss_lod.tune(index, QUERIES + 1e4, 0.95).reached


def test_a_noisy_clock_cannot_choose_needlessly_deep_reranking(monkeypatch):
    monkeypatch.setattr(Trials, "seconds", lambda _, tried: np.array([-settings.k_factor for settings in tried]))
    assert faiss_lod.tune(filled("IVF60,LODMSQ13,RFlat"), QUERIES, 0.8).k_factor < 10


@pytest.mark.parametrize("kind", ["IndexShards", "IndexReplicas"])
@pytest.mark.parametrize("factory", ["IVF30,LODMSQ13", "IVF30,LODMSQ6,RFlat"])
def test_it_sets_every_shard_and_replica(kind, factory):
    group, members = getattr(faiss, kind)(24), [faiss.index_factory(24, factory) for _ in range(2)]
    for member in members:
        group.addIndex(member)
    group.train(X)
    group.add(X)
    with pytest.raises(ValueError, match="pass ground_truth"):
        faiss_lod.tune(group, QUERIES, xb=X)
    tuning = faiss_lod.tune(group, QUERIES, 0.78, ground_truth=faiss.knn(QUERIES, X, 10)[1])
    assert tuning.reached and recall(group) == pytest.approx(tuning.recall)
    assert {(m.nprobe, getattr(m, "k_factor", None)) for m in members} == {(tuning.nprobe, tuning.k_factor)}


def test_a_stop_is_kept_and_skips_no_list():
    index = filled("IVF60,LODMSQ13")
    index.nprobe = 40
    expected = index.search(QUERIES, 10)
    index.stop = stop = (-100.0, *[0.0] * 7) * 2  # release 0.2.0 would skip all but six lists
    for copy in index, faiss.deserialize_index(faiss.serialize_index(index)), pickle.loads(pickle.dumps(index)):
        assert copy.stop == copy.settings["stop"] == stop
        np.testing.assert_equal(copy.search(QUERIES, 10), expected)
    assert faiss_lod.tune(index, QUERIES, 0.7, xb=X).stop is None and index.stop is None


def test_a_stop_that_tune_did_not_fit_is_refused():
    index = filled("IVF60,LODMSQ6")
    for value in (0.5, (1, 2), (np.nan,) * 16):
        with pytest.raises(ValueError, match="stop"):
            index.stop = value
    assert index.stop is None
