import shutil
from pathlib import Path

import faiss
import pytest

cluster = pytest.importorskip("faiss_lod.cluster", reason="needs faiss-lod[dask]", exc_type=ImportError)


def arm(client, module, name, marker):
    """The first worker to call this function is killed in it, with no chance to tidy up."""

    def patch():
        import importlib
        import os

        import psutil

        owner = importlib.import_module(module)
        original = getattr(owner, name)

        def die_once(*args):
            setattr(owner, name, original)
            try:
                os.mkdir(marker)
            except FileExistsError:
                return original(*args)
            psutil.Process().kill()

        setattr(owner, name, die_once)

    client.run(patch)


def test_a_worker_killed_in_a_build_costs_nothing(build, client, one_index, assert_same, x, tmp_path):
    arm(client, "faiss_lod.cluster._encoding", "digest", tmp_path / "died")
    with build() as index:
        assert (tmp_path / "died").exists()
        assert_same(index, one_index(x))
    client.wait_for_workers(2, timeout=60)


def test_a_worker_killed_in_a_search_costs_nothing(build, client, one_index, assert_same, x, tmp_path):
    with build(factory="IVF8,LODMSQ4x4,RFlat") as index:
        one = one_index(x)
        index.k_factor = one.k_factor = 4
        arm(client, "faiss_lod.cluster._serving", "best_of", tmp_path / "died")
        assert_same(index, one)
        assert (tmp_path / "died").exists()
        client.wait_for_workers(2, timeout=60)
        assert_same(index, one)


@pytest.mark.parametrize("fault", ["missing", "flipped", "cut", "swapped", "foreign"])
def test_a_bad_shard_is_named_and_never_skipped(build, client, one_index, assert_same, x, tmp_path, fault):
    with build() as index:
        bad = Path(index.shard_paths[2])
        data = bad.read_bytes()
        bad.unlink()
        {
            "missing": lambda: None,
            "flipped": lambda: bad.write_bytes(data[:-900] + bytes([data[-900] ^ 1]) + data[-899:]),
            "cut": lambda: bad.write_bytes(data[:-900]),
            "swapped": lambda: shutil.copy(index.shard_paths[1], bad),
            "foreign": lambda: faiss.write_index(faiss.IndexFlatL2(16), str(bad)),
        }[fault]()
        for call in (lambda: index.search(x[:3], 1), lambda: cluster.load(bad.parent, client=client)):
            with pytest.raises(RuntimeError, match=bad.name):
                call()
        bad.write_bytes(data)
        assert_same(index, one_index(x))


def test_a_bad_manifest_is_refused(build, client, tmp_path):
    build().close()
    manifest = tmp_path / "shards" / "manifest.json"
    text = manifest.read_text()
    for spoilt, message in [
        (text.replace('"count": 200', '"count": 100'), "checksum"),
        (text[:-9], "not JSON"),
        (text.replace('"version": 1', '"version": 2'), "upgrade"),
        ("[]", "not written by"),
    ]:
        manifest.write_text(spoilt)
        with pytest.raises(RuntimeError, match=f"manifest.json .*{message}"):
            cluster.load(manifest.parent, client=client)
    with pytest.raises(RuntimeError, match="has no manifest"):
        cluster.load(tmp_path / "elsewhere", client=client)
