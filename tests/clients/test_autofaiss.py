import faiss
import numpy as np
import pytest

import faiss_lod

autofaiss = pytest.importorskip("autofaiss")


@pytest.fixture(autouse=True)
def _keep_the_threads():
    threads = faiss.omp_get_max_threads()
    yield
    faiss.omp_set_num_threads(threads)


def build(xb, tmp_path, **settings):
    paths = {"index_path": str(tmp_path / "index"), "index_infos_path": str(tmp_path / "infos.json")}
    _, infos = autofaiss.build_index(xb, **paths, nb_cores=1, make_direct_map=True, verbose=40, **settings)
    index = faiss.read_index(paths["index_path"])
    assert type(faiss.extract_index_ivf(index)) is faiss_lod.IndexIVFLODMSQ
    assert infos["nb vectors"] == 1000 and infos["size in bytes"] > 8000 and infos["reconstruction error %"] < 20
    assert (index.search(xb[:100], 1)[1][:, 0] == np.arange(100)).mean() > 0.7
    return index


def test_an_index_is_built_from_our_string_then_tuned_and_scored(xb, tmp_path):
    index = build(xb, tmp_path, index_key="IVF8,LODMSQ8", index_param="nprobe=4", metric_type="l2")
    assert index.nprobe == 4
    tuned = autofaiss.tune_index(index, "IVF8,LODMSQ8", "nprobe=6", str(tmp_path / "tuned"))
    assert tuned.nprobe == faiss.read_index(str(tmp_path / "tuned")).nprobe == 6
    scores = autofaiss.score_index(index, xb, save_on_disk=False, current_memory_available="1G", verbose=40)
    assert scores["1-recall@20"] > 0.7


def test_its_own_recipe_for_inner_product_runs_with_the_class_swapped(xb, tmp_path, monkeypatch):
    monkeypatch.setattr(faiss, "IndexIVFPQ", faiss_lod.IndexIVFLODMSQ)
    faiss.normalize_L2(xb)
    build(
        xb, tmp_path, index_key="Pad16,IVF8_HNSW8,PQ8x8", metric_type="ip", index_param="nprobe=4,efSearch=16,ht=2048"
    )
