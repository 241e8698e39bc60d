import numpy as np
import pytest


def _vecs(path, x):
    with open(path, "wb") as file:
        for row in x:
            file.write(np.int32(len(row)).tobytes() + row.tobytes())


def _bin(path, x):
    path.write_bytes(np.array(x.shape, "<u4").tobytes() + x.tobytes())


def _hdf5(path, x):
    with pytest.importorskip("h5py", reason="needs the hdf5 extra").File(path, "w") as file:
        file["train"] = x


def _parquet(path, x):
    parquet = pytest.importorskip("pyarrow.parquet", reason="needs the parquet extra")
    arrow = pytest.importorskip("pyarrow")
    lists = arrow.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1]).cast(arrow.list_(arrow.float32()))
    parquet.write_table(arrow.table({"id": np.arange(len(x)), "emb": lists}), path, row_group_size=130)


WRITERS = {
    "rows.npy": np.save,
    "columns.npy": lambda path, x: np.save(path, np.asfortranarray(x)),
    "big-endian.npy": lambda path, x: np.save(path, x.astype(">f8")),
    "half.npy": lambda path, x: np.save(path, x.astype(np.float16)),
    "stored.npz": lambda path, x: np.savez(path, other=x[:3], xb=x),
    "stored-columns.npz": lambda path, x: np.savez(path, xb=np.asfortranarray(x)),
    "packed.npz": lambda path, x: np.savez_compressed(path, xb=x),
    "packed-columns.npz": lambda path, x: np.savez_compressed(path, xb=np.asfortranarray(x)),
    "x.fvecs": _vecs,
    "x.bvecs": lambda path, x: _vecs(path, x.astype(np.uint8)),
    "x.fbin": _bin,
    "x.u8bin": lambda path, x: _bin(path, x.astype(np.uint8)),
    "x.i8bin": lambda path, x: _bin(path, x.astype(np.int8)),
    "x.hdf5": _hdf5,
    "x.parquet": _parquet,
    "x.csv": lambda path, x: np.savetxt(path, x, "%g", ","),
    "x.txt.gz": lambda path, x: np.savetxt(path, x, "%.1f"),
}


@pytest.fixture
def x():
    """Small whole numbers, which every format stores exactly."""
    return np.random.default_rng(0).integers(0, 128, (500, 6)).astype(np.float32)


@pytest.fixture
def write(tmp_path):
    def write(name, x):
        WRITERS[name](tmp_path / name, x)
        return tmp_path / name

    return write


@pytest.fixture(params=WRITERS)
def any_format(request, write, x, monkeypatch):
    """`x` in each format, with blocks small enough that reads cross them and samples jump."""
    monkeypatch.setattr("faiss_lod._vectorfiles.base._BLOCK_BYTES", 24 * 70)
    monkeypatch.setattr("faiss_lod._vectorfiles.base._GAP_BYTES", 24 * 5)
    return write(request.param, x)
