import pytest

import faiss_lod

vectorstores = pytest.importorskip("langchain_community.vectorstores")
in_memory = pytest.importorskip("langchain_community.docstore.in_memory")
embeddings = pytest.importorskip("langchain_core.embeddings")


def test_the_store_adds_searches_merges_and_reloads(trained, xb, tmp_path):
    class Rows(embeddings.Embeddings):
        def embed_documents(self, texts):
            return [self.embed_query(text) for text in texts]

        def embed_query(self, text):
            return xb[int(text)].tolist()

    def store_of(rows):
        store = vectorstores.FAISS(Rows(), trained(), in_memory.InMemoryDocstore(), {})
        store.add_texts([str(row) for row in rows])
        return store

    store = store_of(range(200))
    store.merge_from(store_of(range(200, 300)))
    store.save_local(str(tmp_path))
    loaded = vectorstores.FAISS.load_local(str(tmp_path), Rows(), allow_dangerous_deserialization=True)
    unpickled = vectorstores.FAISS.deserialize_from_bytes(
        store.serialize_to_bytes(), Rows(), allow_dangerous_deserialization=True
    )
    for each in (store, loaded, unpickled):
        assert type(each.index) is faiss_lod.IndexIVFLODMSQ and each.index.ntotal == 300
        assert [each.similarity_search(text, k=1)[0].page_content for text in ("7", "250")] == ["7", "250"]
        assert each.max_marginal_relevance_search("250", k=3, fetch_k=10)[0].page_content == "250"
