"""Every public member of FAISS's classes works on ours, or says why it does not apply."""

import functools
import inspect

import faiss
import numpy as np
import pytest

import faiss_lod
from faiss_lod._faiss.hooks.stock import extension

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
        "copy_subset_to": lambda: (faiss.clone_index(index), 0, 10, 20),
        "replace_invlists": lambda: (faiss.clone_index(index).invlists,),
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
    assert members["ntotal"] == 1000 and not hasattr(index.pq, "centroids")
    assert not hasattr(index, "__len__")


def test_the_class_is_named_by_its_public_path():
    assert repr(faiss_lod.IndexIVFLODMSQ) == "<class 'faiss_lod.IndexIVFLODMSQ'>"
    assert not hasattr(faiss, "IndexIVFLODMSQ")


@pytest.mark.parametrize(
    ("name", "true", "untrue"),
    [
        ("polysemous_ht", 0, 54),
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
    assert (index.pq.ksub, index.pq.dsub, index.M, index.nbits) == (16, 1, 16, 4)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        *(("implem", 12), ("qbs", 64), ("bbs", 64), ("use_precomputed_table", 2), ("scan_table_threshold", 9)),
        *(("do_polysemous_training", True), ("own_invlists", False), ("parallel_mode", 2), ("pq.verbose", True)),
        *(("pq.cp.niter", 3), ("pq.train_type", faiss.ProductQuantizer.Train_hot_start)),
    ],
)
def test_a_hint_reads_back_and_changes_no_byte(trained, xb, path, value):
    index, (*holders, name) = faiss.index_factory(16, "IVF8,LODMSQ16x4"), path.split(".")
    setattr(functools.reduce(getattr, holders, index), name, value)
    index.train(xb)
    assert functools.reduce(getattr, path.split("."), index) == value
    assert np.array_equal(faiss.serialize_index(index), faiss.serialize_index(trained()))


def test_by_residual_reads_back_also_from_a_file_and_warns_once(filled, xq):
    index = filled()
    with pytest.warns(UserWarning, match="by_residual=False does nothing") as said:
        for value in (True, False, True, False):
            index.by_residual = value
            assert index.by_residual is value
        assert faiss.clone_index(index).by_residual is False
    assert len(said) == 1 and said[0].filename == __file__
    assert np.array_equal(index.search(xq, 5), filled().search(xq, 5))


def test_a_k_factor_below_one_can_be_set_but_not_searched_with(filled, xq):
    index = filled("IVF8,LODMSQ16x4,RFlat")
    index.k_factor = 0
    for searching in (index, faiss.clone_index(index)):
        for count in (1, 2):
            with pytest.raises(RuntimeError, match="k_factor=0"):
                searching.search(xq[:count], 5)


def test_no_cpp_method_of_the_stock_classes_reaches_the_index(filled):
    index = filled()
    assert isinstance(index, faiss.IndexIVFPQ)
    classes = [cls.__name__ for cls in faiss.IndexIVFPQ.__mro__]
    prefixes = *(f"{name}_" for name in classes), *(f"delete_{name}" for name in classes)
    functions = [value for name, value in vars(extension).items() if name.startswith(prefixes) and "_swig" not in name]
    assert len(functions) > 100
    for function in filter(callable, functions):
        for count in range(8):
            with pytest.raises((TypeError, NotImplementedError)):
                function(index, *[0] * count)


def test_verbose_shows_progress(xb, capsys):
    index = faiss.index_factory(16, "IVF8,LODMSQ4x4")
    index.verbose = True
    index.train(xb)
    index.add(np.tile(xb, (10, 1)))
    shown = capsys.readouterr().err
    assert "training" in shown and "encoding" in shown
