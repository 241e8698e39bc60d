import pickle

import faiss
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import faiss_lod

CODES = ["LODMSQ16x4_product", "LODMSQ12_trellis"]


@pytest.fixture(scope="module")
def data():
    """Many small groups in each of a few lists, as cells are meant for."""
    rng = np.random.default_rng(0)
    groups = rng.standard_normal((150, 16), np.float32)
    x = groups[rng.integers(150, size=6200)] + 0.35 * rng.standard_normal((6200, 16), np.float32)
    return x[200:], x[:200]


@pytest.fixture(scope="module")
def empty(data):
    made = {}

    def make(code=CODES[0], metric=faiss.METRIC_L2, suffix="_cells"):
        if (key := (code, metric, suffix)) not in made:
            made[key] = faiss.index_factory(16, f"IVF4,{code}{suffix}", metric)
            made[key].train(data[0])
            made[key].nprobe = 4
        return faiss.clone_index(made[key])

    return make


def scanned_share(index, queries):
    faiss.cvar.indexIVF_stats.reset()
    index.search(queries, 10)
    return faiss.cvar.indexIVF_stats.ndis / len(queries) / index.ntotal


def agreement(index, queries):
    """With a search of every cell."""
    found, fraction = index.search(queries, 10)[1], index.cell_fraction
    index.cell_fraction = 1
    best, index.cell_fraction = index.search(queries, 10)[1], fraction
    return (found[:, :, None] == best[:, None]).any(1).mean()


def assert_cells_pay(index, queries):
    index.cell_fraction = 0.15
    assert scanned_share(index, queries) < 0.4 and agreement(index, queries) > 0.93


@pytest.mark.parametrize("code", CODES)
def test_a_few_cells_hold_the_neighbors_and_all_give_the_plain_results(empty, data, code, either_metric):
    index, plain = empty(code, either_metric), empty(code, either_metric, "")
    for each in (index, plain):
        each.add(data[0])
    assert index.code_size == plain.code_size and index.settings["cells"] and plain.cell_fraction is None
    np.testing.assert_array_equal(index.reconstruct_n(), plain.reconstruct_n())
    assert_cells_pay(index, data[1])
    index.cell_fraction = 1
    np.testing.assert_equal(index.search(data[1], 10), plain.search(data[1], 10))


@pytest.mark.parametrize("code", CODES)
def test_results_do_not_depend_on_the_batch_the_file_or_the_order_of_rows(empty, data, code, either_metric, tmp_path):
    (x, queries), index, shuffled = data, empty(code, either_metric), empty(code, either_metric)
    order = np.random.default_rng(1).permutation(len(x))
    index.add(x)
    shuffled.add_with_ids(x[order], order)
    index.cell_fraction = shuffled.cell_fraction = 0.03
    faiss.write_index(index, path := str(tmp_path / "a.index"))
    expected = index.search(queries, 10)
    assert agreement(index, queries) < 0.99  # so that other cells would show
    for other in (shuffled, faiss.read_index(path), faiss.read_index(path, faiss.IO_FLAG_MMAP)):
        np.testing.assert_equal(other.search(queries, 10), expected)
    np.testing.assert_array_equal([index.search(query[None], 10)[1][0] for query in queries], expected[1])


def test_later_vectors_are_always_scanned_until_they_are_clustered(empty, data):
    (x, queries), index = data, empty(CODES[1])
    index.add(x[:3000])
    index.cell_fraction = 0
    for row in range(3000, 3040):
        index.add(x[row : row + 1])
    assert (index.search(x[3000:3040], 1)[1][:, 0] == np.arange(3000, 3040)).all()
    for rows in np.array_split(x[3040:], 60):
        index.add(rows)
    assert_cells_pay(index, queries)


@pytest.mark.parametrize("wrapper", ["", ",RFlat"])
def test_cells_survive_removal_and_updates(empty, data, wrapper):
    (x, queries), index = data, empty(suffix=f"_cells{wrapper}")
    index.add(x)
    for number in range(0, 300, 3):
        index.remove_ids(np.array([number]))
    index.remove_ids(np.arange(1000, 6000, 3))
    index.update_vectors(np.arange(400, 600), x[600:800])
    assert_cells_pay(faiss.extract_index_ivf(index), queries)


def test_merges_in_memory_and_on_disk_cluster_the_whole(empty, data, tmp_path):
    (x, queries), whole, merged, paths = data, empty(), empty(), []
    whole.add(x)
    for number, rows in enumerate(np.array_split(x, 12)):
        (part := empty()).add(rows)
        paths.append(tmp_path / f"{number}.index")
        faiss_lod.write_index(part, paths[-1])
        merged.merge_from(part)
    assert_cells_pay(merged, queries)
    faiss_lod.merge_files(paths, tmp_path / "all.index")
    mapped = faiss_lod.read_index(tmp_path / "all.index", faiss.IO_FLAG_MMAP)
    mapped.cell_fraction = whole.cell_fraction = 0.03
    np.testing.assert_equal(mapped.search(queries, 10), whole.search(queries, 10))


def test_filters_and_range_searches_see_every_cell(empty, data):
    (x, queries), index, plain = data, empty(), empty(suffix="")
    for each in (index, plain):
        each.add(x)
    index.cell_fraction = 0
    params = faiss.SearchParametersIVF(nprobe=4, sel=faiss.IDSelectorRange(100, 130))
    np.testing.assert_equal(index.search(queries, 10, params=params), plain.search(queries, 10, params=params))
    np.testing.assert_equal(index.range_search(queries, 9.0), plain.range_search(queries, 9.0))


def test_a_large_k_gets_enough_cells(empty, data):
    (index := empty()).add(data[0])
    index.cell_fraction = 0
    assert (index.search(data[1], 700)[1] >= 0).all()


def test_a_list_that_is_too_long_to_decode_at_once_is_clustered_in_pieces(empty, data, monkeypatch):
    monkeypatch.setattr("faiss_lod._codec.cells.DECODED_BYTES", 4 * 16 * 800)
    (index := empty()).add(data[0])
    index.cell_fraction = 0.3
    assert scanned_share(index, data[1]) < 0.4 and agreement(index, data[1]) > 0.93


def test_tune_chooses_a_fraction_that_is_saved(empty, data):
    (x, queries), index = data, empty(suffix="_cells,RFlat")
    index.add(x)
    tuning = faiss_lod.tune(index, queries, 0.9)
    inner = faiss.extract_index_ivf(copy := pickle.loads(pickle.dumps(index)))
    assert tuning.reached and inner.cell_fraction == tuning.cell_fraction and tuning.stop is None
    found, truth = copy.search(queries, 10)[1], faiss.knn(queries, x, 10)[1]
    assert (found[:, :, None] == truth[:, None]).any(1).mean() == pytest.approx(tuning.recall, abs=0.002)


def test_cell_fraction_is_checked(empty):
    index = empty()
    faiss.ParameterSpace().set_index_parameters(index, "cell_fraction=0.25")
    for wrong in (-0.1, 1.5, float("nan"), "half"):
        with pytest.raises(RuntimeError, match="cell_fraction"):
            index.cell_fraction = wrong
    assert index.cell_fraction == 0.25
    with pytest.raises(ValueError, match=r"cell_fraction=0\.5 needs cells"):
        empty(suffix="").cell_fraction = 0.5


@settings(max_examples=25)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5000), st.integers(1, 900)), max_size=8))
def test_any_changes_keep_the_vectors_of_an_index_without_cells(empty, data, steps):
    x = data[0] * np.where(np.arange(6000) % 20, 1, 5).astype(np.float32)[:, None]  # with outliers
    pair = empty(), empty(suffix="")
    for adds, first, count in steps:
        ids = np.arange(first, first + count)
        for index in pair:
            index.remove_ids(ids[:: 1 if adds else 2])
            if adds:
                index.add_with_ids(x[ids], ids)
    pair[0].cell_fraction = 1
    np.testing.assert_equal(*(faiss.clone_index(index).search(data[1][:4], 6000) for index in pair))
