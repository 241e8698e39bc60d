"""The metric under which a data set is loaded."""

from argparse import Namespace

import numpy as np
import pytest

from bench import sets
from bench.data.recipes import DISTANCES, RECIPES


@pytest.mark.parametrize("name", [*RECIPES, "other"])
def test_a_file_without_a_distance_gets_that_of_its_recipe(tmp_path, name):
    np.savez(tmp_path / f"{name}.npz", xb=np.eye(4, dtype=np.float32), xq=np.eye(4, dtype=np.float32))
    for given in (name, str(tmp_path / f"{name}.npz")):
        data = sets.load(given, Namespace(data=tmp_path, cache=tmp_path))
        assert data.metric == (sets.L2 if name == "sift" else sets.IP)


def test_a_distance_in_the_file_comes_first(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "sift.hdf5", "w") as file:
        file["train"] = file["test"] = np.eye(4, dtype=np.float32)
        file.attrs["distance"] = "angular"
    assert sets.load("sift", Namespace(data=tmp_path, cache=tmp_path)).metric == sets.IP


def test_each_distance_belongs_to_a_recipe():
    assert DISTANCES.keys() <= RECIPES.keys()
