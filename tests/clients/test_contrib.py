"""faiss.contrib's evaluation helpers. The contract suite covers ivf_tools and inspect_tools."""

import faiss
import numpy as np
from faiss.contrib import evaluation, exhaustive_search


def test_evaluation_measures_a_reloaded_index(filled, xb, xq):
    index = faiss.deserialize_index(faiss.serialize_index(filled()))
    D, I = faiss.knn(xq, xb, 10)
    assert evaluation.knn_intersection_measure(index.search(xq, 10)[1], I) > 0.75
    radius, flat = float(np.median(D[:, -1])), filled("IVF8,Flat")
    (true_lims, _, true_ids), (lims, _, ids) = flat.range_search(xq, radius), index.range_search(xq, radius)
    assert min(evaluation.range_PR(true_lims, true_ids, lims, ids)) > 0.7


def test_range_search_max_results_tightens_the_radius(filled, xq):
    radius, lims, D, _ = exhaustive_search.range_search_max_results(filled(), [xq[:10], xq[10:]], 1e3, 500, 200)
    assert 0 < lims[-1] <= 500 and D.max() <= radius < 1e3
