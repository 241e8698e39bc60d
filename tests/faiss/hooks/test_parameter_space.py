"""faiss.ParameterSpace sets and explores our index as it does an IVFPQ."""

import faiss
import pytest

NEST = "L2norm,IVF8_HNSW8,{},RFlat"


@pytest.fixture(params=["PQ4x4np", "LODMSQ4x4"])
def index(request, filled):
    return filled(NEST.format(request.param))


def test_parameters_reach_their_parts(index):
    space, ivf = faiss.ParameterSpace(), faiss.extract_index_ivf(index)
    space.set_index_parameters(index, "nprobe=3,max_codes=70,k_factor_rf=2,quantizer_efSearch=33,ht=2048")
    quantizer = faiss.downcast_index(ivf.quantizer)
    assert (ivf.nprobe, ivf.max_codes, index.k_factor, quantizer.hnsw.efSearch) == (3, 70, 2, 33)
    space.set_index_parameter(index, "efSearch", 44)
    space.set_index_parameter(index, "max_codes", float("inf"))
    assert (ivf.max_codes, quantizer.hnsw.efSearch) == (0, 44)


@pytest.mark.parametrize("text", ["height=3", "nprobe", "nprobe=many"])
def test_an_unknown_or_malformed_parameter_is_a_runtime_error(index, text):
    with pytest.raises(RuntimeError, match="could not"):
        faiss.ParameterSpace().set_index_parameters(index, text)


@pytest.mark.parametrize("text", ["ht=3", "nprobe=-1", "nprobe=nan", "k_factor_rf=-1"])
def test_a_value_that_cannot_apply_is_named(filled, text):
    with pytest.raises(RuntimeError, match=text.partition("=")[0].removesuffix("_rf")):
        faiss.ParameterSpace().set_index_parameters(filled(NEST.format("LODMSQ4x4")), text)


def test_initialize_gives_ranges_that_a_number_picks_from(filled):
    index, space = filled(NEST.format("LODMSQ4x4")), faiss.ParameterSpace()
    space.initialize(index)
    names = [space.parameter_ranges.at(i).name for i in range(space.parameter_ranges.size())]
    assert names == ["k_factor_rf", "nprobe", "quantizer_efSearch"]
    space.set_index_parameters(index, 17)
    assert space.combination_name(17).startswith(f"k_factor_rf={index.k_factor:g},nprobe={index.nprobe},")
    assert (index.k_factor, index.nprobe) == (8, 4)


@pytest.mark.parametrize("experiments", [0, 8])
def test_explore_finds_operating_points_that_can_be_set_again(filled, xb, xq, experiments):
    index, space = filled("IVF8,LODMSQ4x4,RFlat"), faiss.ParameterSpace()
    criterion = faiss.IntersectionCriterion(len(xq), 10)
    truth = faiss.knn(xq, xb, 10)[1]
    criterion.set_groundtruth(None, truth)
    space.initialize(index)
    space.n_experiments, space.verbose = experiments, 0
    points = space.explore(index, xq, criterion)
    best = points.optimal_pts.at(points.optimal_pts.size() - 1)
    assert 2 <= points.all_pts.size() <= (experiments or 21) and best.perf > 0.95
    space.set_index_parameters(index, best.key)
    assert faiss.eval_intersection(index.search(xq, 10)[1], truth) / truth.size == best.perf
