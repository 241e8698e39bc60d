"""Files move between systems with the same answers. Run `write FOLDER` on one, and `check FOLDER` on another."""

import pickle
import sys
from pathlib import Path

import faiss
import numpy as np

import faiss_lod

D = 24
# Nothing that FAISS computes, such as a transform, since that may round differently on each system.
FACTORIES = ("IVF8,LODMSQ6", "IVF8,LODMSQ20", "IVF8,LODMSQ12x4_paper", "IDMap2,IVF8,LODMSQ12x4,RFlat")
METRICS = {"ip": faiss.METRIC_INNER_PRODUCT, "l2": faiss.METRIC_L2}


def answers(index, queries, ids):
    scores, found = index.search(queries, 10)
    return {"scores": scores, "found": found, "decoded": index.reconstruct_batch(ids)}


def write(folder):
    folder.mkdir(parents=True)
    x = np.random.default_rng(0).standard_normal((1550, D), np.float32) * np.linspace(2, 0.2, D, dtype=np.float32)
    queries, x, ids = x[:50], x[50:], np.arange(1500, dtype=np.int64) ** 4
    for number, factory in enumerate(FACTORIES):
        for name, metric in METRICS.items():
            if name == "l2" and "paper" in factory:
                continue
            index, path = faiss_lod.index_factory(D, factory, metric), folder / f"{number} {name}.index"
            index.train(x)
            index.add_with_ids(x, ids)
            index.nprobe = 3
            faiss.write_index(index, str(path))
            path.with_suffix(".pickle").write_bytes(pickle.dumps(index))
            np.savez(path.with_suffix(".npz"), x=x, queries=queries, ids=ids, **answers(index, queries, ids))


def check(folder):
    paths = sorted(folder.glob("*.index"))
    assert len(paths) >= len(FACTORIES)
    for path in paths:
        faiss_lod.verify(path)
        with np.load(path.with_suffix(".npz")) as file:
            expected = dict(file)
        x, queries, ids = (expected.pop(name) for name in ("x", "queries", "ids"))
        indexes = {
            "read": faiss.read_index(str(path)),
            "mapped": faiss.read_index(str(path), faiss.IO_FLAG_MMAP),
            "unpickled": pickle.loads(path.with_suffix(".pickle").read_bytes()),
            "encoded again": faiss.read_index(str(path)),
        }
        indexes["encoded again"].reset()
        indexes["encoded again"].add_with_ids(x, ids)
        for way, index in indexes.items():
            np.testing.assert_equal(answers(index, queries, ids), expected, f"{path.name}, {way}")
    print(f"{len(paths)} files give the same bits on {sys.platform}")


if __name__ == "__main__":
    for action, name in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        {"write": write, "check": check}[action](Path(name))
