"""Any mix of changes leaves an index equal to a dictionary from id to vector."""

import pickle

import faiss
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test
from numpy.testing import assert_allclose

IDS = st.integers(0, 60) | st.sampled_from([-5, 2**31, 2**32 + 1, 2**63 - 1, -(2**63)])
ROWS = st.integers(0, 199)
BATCHES = st.dictionaries(IDS, ROWS, max_size=40)


@pytest.mark.parametrize(
    "description",
    [
        "IVF8,LODMSQ16x4",
        "IDMap2,IVF8,LODMSQ16x4",
        "IVF8,LODMSQ16x4,RFlat",
        "IVF8,LODMSQ16x4_spill,RFlat",
        "IDMap,RR16,IVF8,LODMSQ16x4,Refine(SQfp16)",
    ],
)
def test_an_index_follows_a_simple_model(trained, xb, xq, tmp_path, description, either_metric):
    pool = xb[:200] * np.where(np.arange(200) % 25, 1, 6).astype(np.float32)[:, None]  # some lie far outside
    reference = trained(description, either_metric)
    reference.add_with_ids(pool, np.arange(200))
    reference.nprobe = 8
    decoded = reference.reconstruct_n(0, 200)
    D, I = reference.search(xq[:2], 200)
    scores = np.take_along_axis(D, I.argsort(1), 1)

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index, self.rows = trained(description, either_metric), {}
            self.index.nprobe = 8

        def fill(self, index, batch):
            new = {number: row for number, row in batch.items() if number not in self.rows}
            index.add_with_ids(pool[list(new.values())], np.array(list(new), np.int64))
            self.rows |= new

        @rule(batch=BATCHES)
        def add(self, batch):
            self.fill(self.index, batch)

        @rule(batch=BATCHES)
        def merge(self, batch):
            other = trained(description, either_metric)
            self.fill(other, batch)
            self.index.merge_from(other, 0)
            assert other.ntotal == 0

        @rule(ids=st.lists(IDS, max_size=10))
        def remove(self, ids):
            gone = [self.rows.pop(number) for number in set(ids) & self.rows.keys()]
            assert self.index.remove_ids(np.array(ids, np.int64)) == len(gone)

        @rule(low=st.integers(0, 60), count=st.integers(0, 20))
        def remove_range(self, low, count):
            gone = [self.rows.pop(number) for number in self.rows.keys() & range(low, low + count)]
            assert self.index.remove_ids(faiss.IDSelectorRange(low, low + count)) == len(gone)

        @precondition(lambda self: self.rows and isinstance(self.index, faiss.IndexIVF))
        @rule(data=st.data(), row=ROWS)
        def update(self, data, row):
            number = data.draw(st.sampled_from(sorted(self.rows)))
            self.index.update_vectors(np.array([number]), pool[[row]])
            self.rows[number] = row

        @rule(way=st.sampled_from(["file", "mapped", "pickle"]))
        def save_and_load(self, way):
            if way == "pickle":
                self.index = pickle.loads(pickle.dumps(self.index))
                return
            faiss.write_index(self.index, str(tmp_path / "index"))
            self.index = faiss.read_index(str(tmp_path / "index"), faiss.IO_FLAG_MMAP if way == "mapped" else 0)
            self.agrees()
            self.index = faiss.clone_index(self.index) if way == "mapped" else self.index

        @invariant()
        def agrees(self):
            ids, count = np.array(list(self.rows), np.int64), len(self.rows)
            assert self.index.ntotal == count
            assert_allclose(self.index.reconstruct_batch(ids), decoded[list(self.rows.values())], atol=1e-3)
            for queries in (xq[:1], xq[:2]):
                D, I = self.index.search(queries, count + 1)
                assert (np.sort(I[:, :count]) == np.sort(ids)).all() and (I[:, count] == -1).all()
                expected = scores[0, [self.rows[number] for number in I[0, :count].tolist()]]
                assert_allclose(D[0, :count], expected, rtol=1e-4, atol=1e-3)

    run_state_machine_as_test(Machine, settings=settings(max_examples=10, stateful_step_count=20))
