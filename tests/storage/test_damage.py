"""What accidents do to files: every one is an error, and none a crash or a wrong result."""

import pickle
import tracemalloc

import faiss
import pytest

import faiss_lod
from faiss_lod._storage.container import VERSION
from faiss_lod._support.errors import BadFile

WAYS = ["file", "mapped", "memory"]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]


@pytest.mark.parametrize("way", WAYS)
def test_a_whole_file_loads_and_saves_to_the_same_bytes(saved, load, take_apart, way):
    assert take_apart(saved).joined() == saved
    assert faiss.serialize_index(load(saved, way)).tobytes() == saved


@pytest.mark.parametrize("way", WAYS)
def test_a_truncated_file_says_so(saved, load, way):
    for size in (*range(4, 70, 5), *range(70, len(saved), 211), len(saved) - 1):
        with pytest.raises(BadFile, match="truncated"):
            load(saved[:size], way)


def test_an_altered_bit_is_noticed_anywhere(saved, load):
    for at in (*range(4, 64), *range(64, len(saved), 29), *range(len(saved) - 8, len(saved))):
        with pytest.raises(BadFile, match=r"damaged|not a faiss-lod index"):
            load(flipped(saved, at))


def test_a_mapped_open_leaves_the_lists_checksum_to_verify(saved, load, take_apart, tmp_path):
    at = saved.index(take_apart(saved).arrays()["lists"].tobytes())
    assert load(flipped(saved, at), "mapped").ntotal == 156
    with pytest.raises(BadFile, match="lists fails its checksum"):
        faiss_lod.verify(tmp_path / "loaded.index")


def test_a_mapped_open_checks_the_model_and_the_structure(saved, load, take_apart):
    arrays = take_apart(saved).arrays()
    for label in ("centres", "words" if "words" in arrays else "head_values", "levels", "shapes"):
        with pytest.raises(BadFile, match=f"{label} fails its checksum"):
            load(flipped(saved, saved.index(arrays[label].tobytes())), "mapped")


@pytest.mark.parametrize("way", ["file", "mapped"])
def test_bytes_after_the_end_are_refused(saved, load, way):
    with pytest.raises(BadFile, match="bytes after its end"):
        load(saved + b"\n", way)


@pytest.mark.parametrize("way", WAYS)
def test_a_newer_version_asks_for_an_upgrade(saved, load, take_apart, way):
    with pytest.raises(BadFile, match=rf"version {VERSION + 1}.*upgrade"):
        load(take_apart(saved).joined(version=VERSION + 1), way)


def test_a_newer_kind_of_index_asks_for_an_upgrade(saved, load, take_apart):
    parts = take_apart(saved)
    parts.manifest["index"]["kind"] = "IndexYetToCome"
    with pytest.raises(BadFile, match=r"IndexYetToCome.*upgrade"):
        load(parts.joined())


@pytest.mark.parametrize("data", [b"", b"LO", b"LODMxxxx" * 20, b"\x93NUMPY" + bytes(99)])
def test_a_foreign_file_is_refused(load, tmp_path, data):
    with pytest.raises(RuntimeError):
        load(data)
    with pytest.raises(BadFile, match=r"not a faiss-lod index|truncated"):
        faiss_lod.verify(tmp_path / "loaded.index")


def test_a_transfer_in_text_mode_is_noticed(saved, load):
    with pytest.raises(BadFile):
        load(saved.replace(b"\r\n", b"\n"))


def test_loading_never_unpickles(saved, load, take_apart, tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "marker"), "w")

    payload, parts = pickle.dumps(Marker()), take_apart(saved)
    in_manifest = parts.joined(manifest=payload)
    parts.manifest["sections"][0] |= {"dtype": "|O", "shape": [len(payload) // 8]}
    parts.contents[0] = bytearray(payload)
    for data in (payload, in_manifest, parts.joined()):
        with pytest.raises(RuntimeError):
            load(data)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("way", WAYS)
def test_sizes_are_checked_before_anything_is_allocated(saved, load, take_apart, way):
    long_section, long_list = take_apart(saved), take_apart(saved)
    long_section.manifest["sections"][-1]["shape"] = [2**30]
    long_list.arrays()["shapes"][0, :17] = 2**27
    tracemalloc.start()
    try:
        for data in (long_section.joined(), long_list.joined(), take_apart(saved).joined(file_size=2**30)):
            with pytest.raises(BadFile):
                load(data, way)
        assert tracemalloc.get_traced_memory()[1] < 40 << 20
    finally:
        tracemalloc.stop()
