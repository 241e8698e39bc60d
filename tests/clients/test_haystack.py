import faiss
import pytest

import faiss_lod


def test_the_document_store_writes_deletes_and_reloads(xb, tmp_path, monkeypatch):
    monkeypatch.setenv("HAYSTACK_TELEMETRY_ENABLED", "False")  # read at import
    haystack = pytest.importorskip("haystack")
    stores = pytest.importorskip("haystack_integrations.document_stores.faiss")

    store = stores.FAISSDocumentStore(index_string="IVF8,LODMSQ16x4", embedding_dim=16)
    store.index.train(xb)  # the store never trains, whatever the index
    store.write_documents([haystack.Document(id=str(i), embedding=row.tolist()) for i, row in enumerate(xb[:100])])
    store.delete_documents(["3"])
    store.save(tmp_path / "store")
    loaded = stores.FAISSDocumentStore(embedding_dim=16)
    loaded.load(tmp_path / "store")
    for each in (store, loaded):
        assert type(faiss.extract_index_ivf(each.index)) is faiss_lod.IndexIVFLODMSQ
        assert each.search(xb[42].tolist(), top_k=1)[0].id == "42"
        assert each.search(xb[3].tolist(), top_k=1)[0].id != "3"
