"""Writes the sample files of the current format version that are missing, with their expected results.

A sample is never rewritten: it stands for the files that users hold. Run this on the oldest faiss-cpu that
pyproject.toml admits, so that every later one can read the parts that FAISS writes.
"""

from pathlib import Path

import faiss
import numpy as np

import faiss_lod
from faiss_lod._storage.container import VERSION

SAMPLES = {
    "inner_product": ("IVF3,LODMSQ10_head3", faiss.METRIC_INNER_PRODUCT),
    "l2": ("IVF3,LODMSQ7_head2", faiss.METRIC_L2),
    "product": ("IVF3,LODMSQ11x4_product", faiss.METRIC_INNER_PRODUCT),
    "unrotated": ("IVF3,LODMSQ10x4_norot", faiss.METRIC_L2),
    "spilled": ("IVF3,LODMSQ6x4_spill,Refine(SQfp16)", faiss.METRIC_INNER_PRODUCT),
    "cells": ("IVF2,LODMSQ10_head3_cells", faiss.METRIC_INNER_PRODUCT),
    "two_level": ("IVF80,LODMSQ10x4_product_twolevel", faiss.METRIC_L2),
    "own_margins": ("IVF3,LODMSQ8_head2", faiss.METRIC_L2),
    "paths": ("IVF3,LODMSQ1x8_trellis_nolod", faiss.METRIC_INNER_PRODUCT),
    "fast_scan": ("IVF3,LODMSQ11x4fs", faiss.METRIC_L2),
    "balanced": ("IVF12,LODMSQ6", faiss.METRIC_INNER_PRODUCT),
    "wrapped": ("IDMap2,PCA9,IVF3_HNSW4,LODMSQ8x4,Refine(SQ8)", faiss.METRIC_INNER_PRODUCT),
}


def main():
    folder, rng = Path(__file__).with_name(f"v{VERSION}"), np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    x, queries = (rng.standard_normal((count, 11), dtype=np.float32) + 0.5 for count in (400, 6))
    stored, ids = x[:150].copy(), np.arange(150) * 3
    stored[:2] *= 6  # outliers
    ids[-1] = 2**40  # one list with 64-bit ids
    for name, (factory, metric) in SAMPLES.items():
        if (folder / f"{name}.index").exists():
            continue
        index = faiss_lod.index_factory(x.shape[1], factory, metric)
        index.train(x * np.geomspace(0.01, 100, len(x), dtype=np.float32)[:, None] if name == "balanced" else x)
        index.add_with_ids(stored, ids)
        index.nprobe = 2
        faiss_lod.write_index(index, folder / f"{name}.index")
        scores, found = index.search(queries, 5)
        expected = {"queries": queries, "scores": scores, "found": found, "decoded": index.reconstruct_batch(ids)}
        np.savez(folder / f"{name}.npz", ids=ids, **expected)


if __name__ == "__main__":
    main()
