import json
import os
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faiss_lod._vectorfiles import VectorFileError, open_vectors


def test_npz_offers_its_queries(tmp_path, x):
    np.savez(tmp_path / "a.npz", xb=x, xq=x[:7])
    np.savez(tmp_path / "b.npz", xb=x)
    assert_array_equal(open_vectors(tmp_path / "a.npz").queries().read(), x[:7])
    assert open_vectors(tmp_path / "b.npz").queries() is None


def test_the_only_matrix_of_an_npz_is_the_vectors(tmp_path, x):
    np.savez(tmp_path / "a.npz", ids=np.arange(500), emb=x)
    file = open_vectors(tmp_path / "a.npz")
    assert_array_equal(file.read(), x)
    assert "'emb'" in file.notes[0]


def test_one_of_several_matrices_must_be_named(tmp_path, x):
    path = tmp_path / "a.npz"
    np.savez(path, users=x[:9], items=x)
    with pytest.raises(VectorFileError, match=r"a\.npz:users"):
        open_vectors(path)
    with pytest.raises(VectorFileError, match="choose from users, items"):
        open_vectors(f"{path}:films")
    assert_array_equal(open_vectors(f"{path}:items").read(), x)
    assert_array_equal(open_vectors(path, "users").read(), x[:9])


def test_a_part_is_refused_where_there_is_one_matrix(write, x):
    with pytest.raises(VectorFileError, match="leave out ':xb'"):
        open_vectors(write("rows.npy", x), "xb")


def test_an_altered_npz_fails_its_checksum(write, x):
    path = write("stored.npz", x)
    data = bytearray(path.read_bytes())
    data[9000] ^= 1
    path.write_bytes(data)
    with pytest.raises(VectorFileError, match="CRC"):
        open_vectors(path).read()


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_objects_are_never_unpickled(tmp_path, name):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([[Marker()]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", xb=objects)
    with pytest.raises(VectorFileError, match="object values"):
        open_vectors(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(5), r"shape is \(5,\)"),
        (np.zeros((2, 3, 4)), "one vector in each row"),
        (np.zeros((0, 4)), "no vectors"),
        (np.zeros((2, 2), complex), "complex128"),
        (np.full((2, 2), 1e300), r"1e\+300"),
    ],
)
def test_arrays_that_are_not_vectors_are_explained(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(VectorFileError, match=cause):
        open_vectors(tmp_path / "a.npy").read()


def test_arrays_appended_to_one_npy_are_not_dropped(tmp_path, x):
    with open(tmp_path / "a.npy", "wb") as file:
        np.save(file, x)
        np.save(file, x)
    with pytest.raises(VectorFileError, match="one call"):
        open_vectors(tmp_path / "a.npy")


def test_fvecs_rows_must_agree_on_the_dimension(write, x):
    path = write("x.fvecs", x)
    data = bytearray(path.read_bytes())
    data[28 * 11] = 5
    path.write_bytes(data)
    with pytest.raises(VectorFileError, match="row 11 declares d=5"):
        open_vectors(path).read()


def test_ann_benchmarks_files_offer_queries_and_distance(tmp_path, x):
    h5py = pytest.importorskip("h5py", reason="needs the hdf5 extra")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update({"train": x, "test": x[:5], "neighbors": np.zeros((5, 3), int), "more/emb": x[:2]})
        file.attrs["distance"] = "angular"
    file = open_vectors(tmp_path / "a.hdf5")
    assert (file.count, file.distance) == (500, "angular")
    assert_array_equal(file.queries().read(), x[:5])
    assert_array_equal(open_vectors(tmp_path / "a.hdf5", "/more/emb").read(), x[:2])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"v": [[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]]}, "row 1 of 'v' holds 1 values"),
        ({"v": [[1.0, 2.0], None]}, "row 1 of 'v' holds 0 values"),
        ({"v": [None, [1.0, 2.0]]}, "row 0 of 'v' holds no vector"),
        ({"v": [[1, 2], [3, None]]}, "row 1 .* nan"),
        ({"v": [[1.0]], "w": [[2.0]]}, r"a\.parquet:v"),
        ({"v": [["a"]], "id": [1]}, "no column of number lists"),
    ],
)
def test_parquet_faults_are_explained(tmp_path, columns, cause):
    parquet = pytest.importorskip("pyarrow.parquet", reason="needs the parquet extra")
    parquet.write_table(pytest.importorskip("pyarrow").table(columns), tmp_path / "a.parquet")
    with pytest.raises(VectorFileError, match=cause):
        open_vectors(tmp_path / "a.parquet").read()


def test_a_parquet_tensor_column_is_read(tmp_path, x):
    parquet = pytest.importorskip("pyarrow.parquet", reason="needs the parquet extra")
    arrow = pytest.importorskip("pyarrow")
    parquet.write_table(arrow.table({"v": arrow.FixedShapeTensorArray.from_numpy_ndarray(x)}), tmp_path / "a.parquet")
    np.testing.assert_array_equal(open_vectors(tmp_path / "a.parquet").read(), x)


@pytest.mark.parametrize(("module", "extra"), [("h5py", "hdf5"), ("pyarrow", "parquet")])
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"a.{extra}").write_text("anything")
    with pytest.raises(VectorFileError, match=rf"pip install 'faiss-lod\[{extra}\]'"):
        open_vectors(tmp_path / f"a.{extra}")


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py", reason="needs the hdf5 extra")


def test_hdf5_links_are_followed(tmp_path, x, h5py):
    with h5py.File(tmp_path / "base.h5", "w") as file:
        file["x"] = x
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"train": h5py.ExternalLink("base.h5", "/x"), "g/q": x[:5], "g/up": h5py.SoftLink("/")})
        file["test"] = h5py.SoftLink("/g/q")
    file = open_vectors(tmp_path / "a.h5")
    assert_array_equal(file.read(), x)
    assert_array_equal(file.queries().read(), x[:5])
    (tmp_path / "base.h5").unlink()
    with pytest.raises(VectorFileError, match=r"'train' links to base\.h5"):
        open_vectors(tmp_path / "a.h5")


def test_a_virtual_dataset_that_lost_a_file_is_not_read_as_zeros(tmp_path, x, h5py):
    with h5py.File(tmp_path / "base.h5", "w") as file:
        file["x"] = x
    layout = h5py.VirtualLayout(x.shape, x.dtype)
    layout[:] = h5py.VirtualSource("base.h5", "x", x.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("train", layout)
    assert_array_equal(open_vectors(tmp_path / "a.h5").read(), x)
    (tmp_path / "base.h5").unlink()
    with pytest.raises(VectorFileError, match=r"made from base\.h5"):
        open_vectors(tmp_path / "a.h5").read()


def test_bfloat16_is_widened_exactly(tmp_path):
    x = np.array([[1.5, -2.25], [2.0**100, -0.0078125]], np.float32)
    header = json.dumps({"e": {"dtype": "BF16", "shape": [2, 2], "data_offsets": [0, 8]}}).encode()
    (tmp_path / "a.safetensors").write_bytes(
        len(header).to_bytes(8, "little") + header + x.view("<u2")[:, 1::2].tobytes()
    )
    assert_array_equal(open_vectors(tmp_path / "a.safetensors").read(), x)


@pytest.mark.parametrize("edge", [np.arange(500) * 7 % 500, np.arange(500) // 300], ids=["ids", "sorted classes"])
def test_a_matrix_with_a_column_of_whole_numbers_is_asked_about(tmp_path, x, edge):
    np.save(tmp_path / "a.npy", np.c_[edge, x / 8])
    np.savez(tmp_path / "a.npz", xb=np.c_[x / 8, edge])
    for name, remedy in {"a.npy": "a.npy:2-7", "a.npz": "a.npz:xb:1-6"}.items():
        with pytest.raises(VectorFileError, match=f"{remedy} to leave it out"):
            open_vectors(tmp_path / name)
        assert_array_equal(open_vectors(tmp_path / remedy).read(), x / 8)


def test_a_matrix_of_token_ids_is_not_the_vectors(tmp_path, x):
    tokens = np.random.default_rng(0).integers(30_000, size=(500, 8))
    np.savez(tmp_path / "both.npz", input_ids=tokens, attention_mask=tokens % 2, emb=x)
    np.savez(tmp_path / "tokens.npz", input_ids=tokens)
    np.save(tmp_path / "tokens.npy", tokens)
    assert_array_equal(open_vectors(tmp_path / "both.npz").read(), x)
    with pytest.raises(VectorFileError, match="token ids"):
        open_vectors(tmp_path / "tokens.npz")
    assert open_vectors(tmp_path / "tokens.npz", "input_ids").d == 8
    assert "token ids" in open_vectors(tmp_path / "tokens.npy").notes[0]
