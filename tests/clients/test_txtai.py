import faiss
import pytest

import faiss_lod


@pytest.mark.parametrize("mmap", [False, True])
def test_embeddings_index_upsert_delete_and_reload(xb, tmp_path, mmap):
    txtai = pytest.importorskip("txtai")

    faiss.normalize_L2(xb)
    settings = {"components": "IVF,LODMSQ8", "nprobe": 8, "mmap": mmap}  # it works out nlist itself
    embeddings = txtai.Embeddings(method="external", backend="faiss", faiss=settings)
    embeddings.index((f"doc{i}", row, None) for i, row in enumerate(xb[:900]))
    embeddings.upsert([("doc3", xb[950], None), ("new", xb[951], None)])
    embeddings.delete(["doc7"])
    embeddings.save(str(tmp_path / "saved"))
    loaded = txtai.Embeddings()
    loaded.load(str(tmp_path / "saved"))
    for each in (embeddings, loaded):
        assert type(each.ann.backend) is faiss_lod.IndexIVFLODMSQ and each.count() == 900
        found = [hits[0][0] for hits in each.batchsearch(xb[[42, 950, 951, 7]], 1)]
        assert found[:3] == ["doc42", "doc3", "new"] and found[3] != "doc7"
