"""Paths that are more than a plain file's name: open files, pipes, and files of other owners."""

import os
import stat
import tempfile
import threading

import faiss
import numpy as np
import pytest

import faiss_lod
from faiss_lod._storage import files

posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no /dev/fd and no FIFOs")


def test_whoever_holds_an_empty_file_open_sees_the_index(filled, tmp_path):
    descriptor, path = tempfile.mkstemp(dir=tmp_path)
    with open(descriptor, "rb") as file:
        faiss.write_index(filled(), path)
        assert file.read() == faiss.serialize_index(filled()).tobytes()


def test_a_failed_save_leaves_an_empty_file_empty(tmp_path):
    (path := tmp_path / "index").touch()
    with pytest.raises(KeyboardInterrupt), files.replacing(path) as file:
        file.write(bytes(100_000))
        raise KeyboardInterrupt
    assert path.read_bytes() == b""


@posix
def test_a_descriptor_gets_every_save(filled, trained, tmp_path):
    with tempfile.TemporaryFile(dir=tmp_path) as file:
        for index in (trained(), filled()):
            faiss.write_index(index, f"/dev/fd/{file.fileno()}")
        file.seek(0)
        assert faiss.deserialize_index(np.frombuffer(file.read(), np.uint8)).ntotal == 1000
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs root; Windows has no chown")
def test_a_replaced_file_keeps_its_owner_group_and_mode(filled, tmp_path):
    (path := tmp_path / "index").write_bytes(b"old")
    os.chown(path, 12, 34)
    path.chmod(0o640)
    faiss.write_index(filled(), str(path))
    status = path.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (12, 34, 0o640)


@posix
@pytest.mark.parametrize("description", ["IDMap,IVF8,LODMSQ16x4,RFlat", "IVF8,Flat"])
def test_an_index_passes_through_a_named_pipe(filled, xq, tmp_path, description):
    index, path = filled(description), str(tmp_path / "pipe")
    os.mkfifo(path)
    writer = threading.Thread(target=faiss.write_index, args=(index, path))
    writer.start()
    copy = faiss.read_index(path)
    writer.join()
    assert np.array_equal(copy.search(xq, 5), index.search(xq, 5))


@posix
def test_a_pipe_gives_one_index_at_a_time_and_names_a_short_one(trained):
    data = faiss.serialize_index(trained()).tobytes()
    reading, writing = os.pipe()
    os.write(writing, data + data + data[:-1])
    os.close(writing)
    path = f"/dev/fd/{reading}"
    assert faiss.read_index(path).is_trained
    faiss_lod.verify(path)
    with pytest.raises(RuntimeError, match="truncated"):
        faiss.read_index(path)
    os.close(reading)
