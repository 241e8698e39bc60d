import pytest

import faiss_lod

datasets = pytest.importorskip("datasets")


@pytest.mark.parametrize("way", ["string_factory", "custom_index"])
def test_a_dataset_indexes_searches_and_reloads(trained, xb, tmp_path, way):
    dataset = datasets.Dataset.from_dict({"row": range(len(xb)), "vector": xb})
    if way == "string_factory":
        dataset.add_faiss_index("vector", string_factory="IVF8,LODMSQ16x4", train_size=1000, faiss_verbose=True)
    else:
        dataset.add_faiss_index("vector", custom_index=trained())
    dataset.save_faiss_index("vector", tmp_path / "index")
    dataset.load_faiss_index("loaded", tmp_path / "index")
    for name in ("vector", "loaded"):
        assert type(dataset.get_index(name).faiss_index) is faiss_lod.IndexIVFLODMSQ
        assert dataset.get_nearest_examples(name, xb[42], k=1).examples["row"] == [42]
        assert dataset.search_batch(name, xb[:3], k=1).total_indices.tolist() == [[0], [1], [2]]
