import faiss
import pytest

import faiss_lod

stores = pytest.importorskip("llama_index.vector_stores.faiss")
schema = pytest.importorskip("llama_index.core.schema")
types = pytest.importorskip("llama_index.core.vector_stores.types")


@pytest.fixture
def nodes(xb):
    return [schema.TextNode(id_=f"node{i}", text="", embedding=row.tolist()) for i, row in enumerate(xb[:100])]


def nearest(store, vector):
    assert type(faiss.extract_index_ivf(store.client)) is faiss_lod.IndexIVFLODMSQ
    return store.query(types.VectorStoreQuery(query_embedding=vector.tolist(), similarity_top_k=1)).ids[0]


def test_the_plain_store_adds_searches_and_reloads(trained, nodes, xb, tmp_path):
    store, path = stores.FaissVectorStore(trained()), str(tmp_path / "store.json")
    store.add(nodes)
    store.persist(path)
    assert nearest(store, xb[42]) == nearest(stores.FaissVectorStore.from_persist_path(path), xb[42]) == "42"


def test_the_map_store_also_deletes(trained, nodes, xb, tmp_path):
    store, path = stores.FaissMapVectorStore(faiss.IndexIDMap2(trained())), str(tmp_path / "store.json")
    store.add(nodes)
    store.delete_nodes(["node3"])
    store.persist(path)
    for each in (store, stores.FaissMapVectorStore.from_persist_path(path)):
        assert nearest(each, xb[42]) == "node42" and nearest(each, xb[3]) != "node3"
