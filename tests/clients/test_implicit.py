import faiss
import numpy as np
import pytest

import faiss_lod

als = pytest.importorskip("implicit.cpu.als")
ann = pytest.importorskip("implicit.ann.faiss")
sparse = pytest.importorskip("scipy.sparse")


def test_two_indexes_over_one_quantizer_recommend_as_exact_search_does(monkeypatch):
    def ours(quantizer, d, nlist, metric):
        return faiss_lod.IndexIVFLODMSQ(quantizer, d, nlist, d, 8, metric)

    monkeypatch.setattr(faiss, "IndexIVFFlat", ours)  # the one name that implicit would change
    plays = sparse.csr_matrix(np.random.default_rng(0).random((300, 800)) < 0.05, dtype=np.float32)
    exact = als.AlternatingLeastSquares(factors=16, iterations=3, random_state=0, num_threads=1)
    model = ann.FaissModel(exact, nlist=8, nprobe=8, use_gpu=False)
    model.fit(plays, show_progress=False)
    assert type(model.recommend_index) is type(model.similar_items_index) is faiss_lod.IndexIVFLODMSQ
    found, best = (np.array([each.recommend(user, plays[user])[0] for user in range(30)]) for each in (model, exact))
    assert faiss.eval_intersection(found.astype(np.int64), best.astype(np.int64)) > 0.75 * best.size
    assert model.similar_items(5, N=3)[0][0] == 5
