"""faiss.contrib.torch_utils changes FAISS for the whole process, so each order of imports gets its own."""

import importlib.util

import pytest

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="torch is not installed")

PROGRAM = """
import faiss, numpy as np, torch

x = torch.randn(600, 16, generator=torch.Generator().manual_seed(0), requires_grad=True)
rows = x.detach().numpy()
filled = faiss.IndexFlatL2(16)
filled.add(rows[:8])
shards = faiss.IndexShards(16, False, False)
shards.add_shard(faiss.IndexIDMap(faiss.IndexFlatL2(16)))
shards.add_shard(faiss.index_factory(16, "IVF8,LODMSQ8"))
for index in (
    shards,
    faiss.index_factory(16, "IDMap2,PCA16,IVF8_HNSW8,LODMSQ8,Refine(SQ8)"),
    faiss_lod.IndexIVFLODMSQ(filled, 16, 8, 8, 8),
):
    index.train(x)
    index.add_with_ids(x, torch.arange(600))
    index.nprobe = 8
    for queries in (x[:1], x[:5]):
        D, I = index.search(queries, 3)
        assert (D.dtype, I.dtype) == (torch.float32, torch.int64) and I[:, 0].tolist() == [*range(len(queries))]
    assert index.search(x[5:10], 3, D=D, I=I)[1] is I and I[0, 0] == 5
    assert type(index.search(rows[:5], 3)[1]) is type(index.search_numpy(rows[:5], 3)[1]) is np.ndarray
    assert torch.equal(index.assign(x[5:10], 3), I)
    assert [part.dtype for part in index.range_search(x[:2], 5.0)] == [torch.int64, torch.float32, torch.int64]
    if index is not shards:
        assert torch.equal(index.reconstruct(4), index.reconstruct_n(4, 1)[0])
        assert type(index.reconstruct(4, np.empty(16, np.float32))) is np.ndarray
        assert torch.allclose(index.search_and_reconstruct(x[:2], 3)[2][1, 0], index.reconstruct(1), atol=1e-5)
        assert index.sa_decode(index.sa_encode(x[:9])).sub(x[:9]).abs().max() < 1
        assert faiss.clone_index(index).remove_ids(np.arange(5)) == 5
index.update_vectors(torch.tensor([0]), x[9:10])
assert torch.equal(index.reconstruct(0), index.reconstruct(9))
print("done")
"""


@pytest.mark.parametrize("imports", ["faiss_lod, faiss.contrib.torch_utils", "faiss.contrib.torch_utils, faiss_lod"])
def test_tensors_go_in_and_come_out(new_interpreter, imports):
    assert new_interpreter(f"import {imports}\n{PROGRAM}") == "done"
