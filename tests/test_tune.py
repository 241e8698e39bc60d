import faiss
import numpy as np
import pytest

import faiss_lod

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
        ({"xb": X, "target_recall": 90}, "target_recall=90"),
        ({"ground_truth": np.zeros((100, 3), int)}, r"ground_truth has shape \(100, 3\)"),
    ],
)
def test_bad_arguments_leave_the_settings(arguments, message):
    index = filled("IVF60,LODMSQ6")
    with pytest.raises(ValueError, match=message):
        faiss_lod.tune(index, QUERIES, **arguments)
    assert index.nprobe == 1
