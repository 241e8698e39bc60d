"""Every public member of FAISS's classes works on ours, or says why it does not apply."""

import inspect

import faiss
import numpy as np
import pytest

import faiss_lod

ptr = faiss.swig_ptr


def public(cls):
    return [name for name in dir(cls) if not name.startswith("_") and not name.startswith("ScannerMode")]


def arguments(name, index, x):
    """Good arguments for each method that works."""
    lists, ids = np.zeros((len(x), 8), np.int64) + np.arange(8), np.arange(len(x))
    name = name.removesuffix("_numpy")
    makers = {
        **dict.fromkeys(("add", "sa_encode", "train"), lambda: (x,)),
        **dict.fromkeys(("search", "assign", "search_and_reconstruct", "range_search"), lambda: (x, 3)),
        **dict.fromkeys(("search_preassigned", "range_search_preassigned"), lambda: (x, 3, lists, None)),
        **dict.fromkeys(("reconstruct", "get_list_size", "set_direct_map_type"), lambda: (1,)),
        **dict.fromkeys(("reconstruct_batch", "remove_ids"), lambda: (ids,)),
        **dict.fromkeys(("merge_from", "check_compatible_for_merge"), lambda: (faiss.clone_index(index),)),
        "sa_decode": lambda: (index.sa_encode(x),),
        "add_sa_codes": lambda: (index.sa_encode(x), ids),
        "add_with_ids": lambda: (x, ids),
        "update_vectors": lambda: (ids, x),
        "add_core": lambda: (len(x), ptr(x), None, ptr(lists)),
        "reconstruct_from_offset": lambda: (0, 0, ptr(x)),
        "range_search_preassigned_c": lambda: (len(x), ptr(x), 3, ptr(lists), None, faiss.RangeSearchResult(len(x))),
        "prepend_transform": lambda: (faiss.NormalizationTransform(16),),
    }
    return makers.get(name, tuple)(), lists


def outcome(index, name, x):
    """None if the member works, or else the refusal's text."""
    try:
        member = getattr(index, name)
        if inspect.ismethod(member):
            given, _alive = arguments(name, index, x)
            if name.startswith("train"):
                index.reset()
            member(*given)
    except NotImplementedError as error:
        return str(error)
    return None


CORE = {"add", "search", "train", "reset", "remove_ids", "reconstruct", "range_search", "merge_from", "ntotal", "d"}


@pytest.mark.parametrize(
    ("description", "cls"),
    [
        ("IVF8,LODMSQ16x4", faiss.IndexIVF),
        ("IVF8,LODMSQ16x4", faiss.IndexIVFPQ),
        ("L2norm,IVF8,LODMSQ16x4", faiss.IndexPreTransform),
        ("IVF8,LODMSQ16x4,RFlat", faiss.IndexRefineFlat),
        ("IDMap2,IVF8,LODMSQ16x4", faiss.IndexIDMap2),
    ],
)
def test_each_public_member_works_or_says_why_not(filled, xb, description, cls):
    model = filled(description)
    names = [name for name in public(cls) if not (name.removesuffix("_numpy") == "add" and "IDMap" in description)]
    refusals = {name: text for name in names if (text := outcome(faiss.clone_index(model), name, xb[:300]))}
    assert not CORE & refusals.keys()
    for name, text in refusals.items():
        assert text.startswith(f"{name} does not apply") and len(text.partition(": ")[2]) > 10


def test_inspection_passes_over_members_that_do_not_apply(filled):
    index = filled()
    members = dict(inspect.getmembers(index))
    assert members["ntotal"] == 1000 and not hasattr(index, "polysemous_training")
    assert not hasattr(index, "__len__")


def test_the_class_is_named_by_its_public_path():
    assert repr(faiss_lod.IndexIVFLODMSQ) == "<class 'faiss_lod.IndexIVFLODMSQ'>"
    assert not hasattr(faiss, "IndexIVFLODMSQ")


@pytest.mark.parametrize(
    ("name", "true", "untrue"),
    [
        ("use_precomputed_table", -1, 1),
        ("do_polysemous_training", False, True),
        ("polysemous_ht", 0, 54),
        ("scan_table_threshold", 0, 10),
        ("by_residual", True, False),
        ("is_trained", True, False),
        ("ntotal", 1000, 5),
        ("nlist", 8, 9),
        ("metric_type", faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT),
    ],
)
def test_a_field_accepts_what_is_true_and_refuses_the_rest(filled, name, true, untrue):
    index = filled()
    setattr(index, name, true)
    with pytest.raises(RuntimeError, match=name):
        setattr(index, name, untrue)
    assert getattr(index, name) == true


def test_pq_holds_only_sizes(filled):
    index = filled()
    index.precompute_table()
    assert (index.pq.d, index.pq.code_size, index.precomputed_table.size()) == (16, 8, 0)
    with pytest.raises(NotImplementedError, match=r"pq\.centroids does not apply"):
        faiss.vector_to_array(index.pq.centroids)
    with pytest.raises(AttributeError):
        index.pq.verbose = True


def test_verbose_shows_progress(xb, capsys):
    index = faiss.index_factory(16, "IVF8,LODMSQ4x4")
    index.verbose = True
    index.train(xb)
    index.add(np.tile(xb, (10, 1)))
    shown = capsys.readouterr().err
    assert "training" in shown and "encoding" in shown
