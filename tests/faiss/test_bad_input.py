"""Bad input gets an error that names the cause, that FAISS code catches, and that changes nothing."""

import faiss
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faiss_lod import IndexIVFLODMSQ

NESTS = ["IVF8,LODMSQ16x4", "IDMap2,PCA12,IVF8,LODMSQ12x4,Refine(SQ8)"]


def spoilt(x, value):
    x = x.astype(np.float64)
    x[7, 3] = value
    return x


def add(index, x):
    index.add_with_ids(x, np.arange(len(x)) + 5000)


CALLS = {
    "one vector": (lambda i, x: i.search(x[0], 1), r"reshape\(1, -1\)"),
    "narrow": (lambda i, x: add(i, x[:, :9]), r"shape \(20, 9\).*d=16"),
    "three axes": (lambda i, x: add(i, x[None]), "shape"),
    "text": (lambda i, x: add(i, x.astype(str)), "dtype"),
    "complex": (lambda i, x: i.search(x + 1j, 1), "dtype complex"),
    "none": (lambda i, x: i.search(None, 1), "dtype object"),
    "nan": (lambda i, x: add(i, spoilt(x, np.nan)), "row 7 holds nan"),
    "infinity": (lambda i, x: add(i, spoilt(x, -np.inf)), "row 7 holds -inf"),
    "beyond float32": (lambda i, x: add(i, spoilt(x, 1e300)), "row 7"),
    "few ids": (lambda i, x: i.add_with_ids(x, np.arange(3)), r"ids has shape \(3,\)"),
    "broken ids": (lambda i, x: i.add_with_ids(x, np.arange(20) + 0.5), "ids holds 0.5"),
    "mask": (lambda i, x: i.remove_ids(np.ones(1000, bool)), "dtype bool"),
    "k zero": (lambda i, x: i.search(x[:1], 0), "k=0"),
    "k negative": (lambda i, x: i.search(x, -1), "k=-1"),
    "k huge": (lambda i, x: i.search(x[:1], 2**40), "k=1099511627776"),
    "k fraction": (lambda i, x: i.search(x[:1], 2.5), "k must be an integer"),
    "nprobe negative": (lambda i, x: setattr(i, "nprobe", -1), "nprobe=-1"),
    "nprobe text": (lambda i, x: setattr(i, "nprobe", "4"), "nprobe must be an integer"),
    "nprobe zero": (lambda i, x: i.search(x, 1, params=faiss.SearchParametersIVF(nprobe=0)), "nprobe=0"),
    "foreign params": (lambda i, x: i.search(x, 1, params=faiss.SearchParametersHNSW()), "another index"),
    "params dict": (lambda i, x: i.search(x, 1, params={"nprobe": 2}), "params is"),
    "small D": (lambda i, x: i.search(x[:1], 5, D=np.empty((1, 4), np.float32)), "D has shape"),
    "narrow I": (lambda i, x: i.search(x, 5, I=np.empty((20, 5), np.int32)), "I is a int32"),
    "nan radius": (lambda i, x: i.range_search(x, np.nan), "thresh=nan"),
    "unknown id": (lambda i, x: i.reconstruct(4000), "id 4000"),
    "short codes": (lambda i, x: i.sa_decode(np.zeros((2, 3), np.uint8)), "codes has shape"),
    "merge itself": (lambda i, x: i.merge_from(i), "this very index"),
    "merge stock": (lambda i, x: i.merge_from(faiss.IndexFlatL2(16)), "IndexFlatL2"),
}


@pytest.mark.parametrize("description", NESTS)
@pytest.mark.parametrize("case", CALLS)
def test_a_bad_call_names_its_cause_and_changes_nothing(filled, xq, description, case):
    index, (call, cause) = filled(description), CALLS[case]
    before = faiss.serialize_index(index)
    with pytest.raises(RuntimeError, match=cause) as caught:
        call(index, xq)
    assert isinstance(caught.value, AssertionError)
    assert_array_equal(faiss.serialize_index(index), before)


@pytest.mark.parametrize("description", [*NESTS, "IVF8,LODMSQ16x4,RFlat", "L2norm,IVF8,LODMSQ16x4"])
def test_use_before_training_says_to_train(xq, description):
    index = faiss.index_factory(16, description)
    for call in (
        lambda: add(index, xq),
        lambda: index.search(xq, 1),
        lambda: index.search(xq[:1], 1),
        lambda: index.range_search(xq, 1),
        lambda: index.reconstruct(0),
        lambda: index.sa_encode(xq),
    ):
        with pytest.raises(RuntimeError, match=r"call train\(x\) first"):
            call()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x[:5], "at least nlist=8 vectors, got 5"),
        (lambda x: x[:0], "got 0"),
        (lambda x: spoilt(x, np.nan), "row 7"),
        (lambda x: spoilt(x, np.inf), "row 7"),
        (lambda x: x.T, "shape"),
    ],
)
def test_bad_training_leaves_the_index_untrained(xb, spoil, cause):
    index = faiss.index_factory(16, NESTS[0])
    with pytest.raises(RuntimeError, match=cause):
        index.train(spoil(xb))
    assert not index.is_trained and not index.quantizer.ntotal


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 8, 4, 8), "d=0"),
        ((17, 8, 4, 8), "quantizer has d=16"),
        ((16, 0, 4, 8), "nlist=0"),
        ((16, 8, 0, 8), "M=0"),
        ((16, 8, 4, 0), "nbits=0"),
        ((16, 8, 1, 4), "4 bits a vector, too few"),
        ((16, 8, 4.0, 8), "M must be an integer"),
        ((16, 8, 4, 8, faiss.METRIC_L1), "metric=2 is not supported"),
    ],
)
def test_the_constructor_names_a_bad_argument(arguments, cause):
    with pytest.raises(RuntimeError, match=cause):
        IndexIVFLODMSQ(faiss.IndexFlatL2(16), *arguments)


@pytest.mark.parametrize(
    ("name", "value"), [("nredo", 0), ("niter", -1), ("max_points_per_centroid", 0), ("decode_block_size", 0)]
)
def test_clustering_settings_are_checked_before_faiss_sees_them(xb, name, value):
    index = faiss.index_factory(16, NESTS[0])
    setattr(index.cp, name, value)
    with pytest.raises(RuntimeError, match=f"cp.{name}={value}"):
        index.train(xb)


@pytest.mark.parametrize("name", ["spherical", "int_centroids"])
def test_constrained_clustering_refuses_values_whose_squares_overflow(xb, name):
    index = faiss.index_factory(16, NESTS[0])
    setattr(index.cp, name, True)
    with pytest.raises(RuntimeError, match=f"too large for cp.{name}"):
        index.train(xb * 1e25)


def test_a_clustering_index_of_another_d_is_refused(xb):
    index = faiss.index_factory(16, NESTS[0])
    index.clustering_index = faiss.IndexFlatL2(64)
    with pytest.raises(RuntimeError, match="clustering_index has d=64"):
        index.train(xb)
