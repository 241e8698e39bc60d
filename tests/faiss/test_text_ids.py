import pickle

import faiss
import numpy as np
import pytest

import faiss_lod
from faiss_lod._support.texts import TextColumn, TextFinder

TEXTS = ["007", "東京", "a\0", "a", *(f"doc-{row}" for row in range(4, 1000))]


@pytest.fixture(params=["IVF8,LODMSQ16x4", "IDMap,IVF8,LODMSQ16x4", "IVF8,LODMSQ16x4,RFlat"])
def make(request, trained, xb):
    def make(rows=slice(0, 600)):
        index = faiss_lod.IndexTextIds(trained(request.param))
        index.add_with_texts(xb[rows], TEXTS[rows])
        index.nprobe = 8
        return index

    return make


def nearest(index, x):
    return index.texts_of(index.search(x, 1)[1][:, 0])


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP])
def test_texts_are_saved_and_translate_both_ways(make, xb, tmp_path, flags):
    faiss.write_index(make(), str(tmp_path / "x.index"))
    index = faiss.read_index(str(tmp_path / "x.index"), flags)
    assert nearest(index, xb[:600]) == TEXTS[:600]
    assert index.ids_of(["a", "7", "", "東京"]).tolist() == [3, -1, -1, 1]
    assert index.ids_of(TEXTS).tolist() == [*range(600), *[-1] * 400]
    assert (index.texts_of(0), index.texts_of([[1, -1], [600, 2]])) == ("007", [["東京", None], [None, "a\0"]])
    assert faiss.extract_index_ivf(index).nlist == 8


def test_a_removed_text_leaves_the_file_and_may_be_used_again(make, xb):
    index = make()
    assert index.remove_ids(index.ids_of(["東京"])) + index.remove_ids(faiss.IDSelectorRange(598, 700)) == 3
    assert index.ids_of(["東京", "doc-599", "a"]).tolist() == [-1, -1, 3]
    saved = pickle.dumps(index)
    assert "東京".encode() not in saved
    for each in (index, pickle.loads(saved)):
        each.add_with_texts(xb[900:902], ["東京", "new"])
        assert nearest(each, xb[[0, 900, 901, 597]]) == ["007", "東京", "new", "doc-597"]


def test_vectors_without_a_text_take_no_others(make, xb):
    index = make()
    index.add(xb[700:701])
    index.add_with_ids(xb[701:702], [602])
    index.add_with_texts(xb[702:703], ["new"])
    assert nearest(index, xb[700:703]) == [None, None, "new"]
    with pytest.raises(RuntimeError, match="taken ids from 602"):
        index.add_with_texts(xb[703:704], ["newer"])


def test_a_merge_keeps_each_text_with_its_vector(make, xb, tmp_path):
    index, other = make(), make(slice(600, 1000))
    index.remove_ids([5])
    other.remove_ids([0])
    with pytest.raises(ValueError, match="'007', which the index has"):
        index.merge_from(make(slice(0, 1)))
    index.merge_from(other)
    rows = np.delete(np.arange(1000), [5, 600])
    assert nearest(index, xb[rows]) == [TEXTS[row] for row in rows]
    assert (other.ntotal, other.texts_of(1)) == (0, None)
    faiss.write_index(index, str(tmp_path / "x.index"))
    with pytest.raises(NotImplementedError, match="merge_from"):
        faiss_lod.merge_files([tmp_path / "x.index"], tmp_path / "y.index")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ("xy", "list of strings"),
        (["x"], "1 strings for 2"),
        (["x", 7], r"texts\[1\] is 7"),
        (["x", ""], "is empty"),
        (["x", "x"], "repeats 'x'"),
        (["x", "007"], "has already"),
        (["x", "\udc80"], "UTF-8"),
        (["x", "y"], "must be finite"),
    ],
)
def test_a_refused_add_changes_nothing(trained, xb, texts, message):
    index = faiss_lod.IndexTextIds(trained())
    index.add_with_texts(xb[:9], TEXTS[:9])
    before, xb[11] = pickle.dumps(index), np.nan
    with pytest.raises(ValueError, match=message):
        index.add_with_texts(xb[10:12], texts)
    assert pickle.dumps(index) == before


def test_it_shows_the_attributes_of_the_index_inside(trained):
    index = faiss_lod.IndexTextIds(trained())
    assert (index.nlist, index.code_size) == (8, 8)
    assert not hasattr(index, "nlists")


def test_a_growing_column_is_searched_by_scan_by_hash_and_among_the_recent(monkeypatch):
    monkeypatch.setattr("faiss_lod._support.texts._BLOCK_ROWS", 7)
    monkeypatch.setattr("faiss_lod._support.texts._SCAN_ROWS", 5)
    column, texts = TextColumn(), ["é" * (n % 3) + str(n % 50) for n in range(300)]
    finder = TextFinder(column)
    for stop in range(6, 301, 6):
        column.extend(texts[stop - 6 : stop])
        wanted = [texts[stop - 1], texts[stop // 2], "é"]
        assert list(finder.find(wanted)) == [[row for row in range(stop) if texts[row] == text] for text in wanted]
    assert list(column) == column[:] == texts


@pytest.mark.parametrize("dtype", [np.uint32, np.int64])
def test_damaged_edges_of_a_mapped_file_read_nothing_out_of_bounds(dtype):
    column = TextColumn(np.frombuffer(b"ab\xffd", np.uint8), np.array([0, 1, -1, 0, 90, 91, 2, 4]).astype(dtype))
    assert (column[0], column[6], len(list(column))) == ("a", "\ufffdd", 7)
    assert 0 in column.scan("a")
