"""Indexes larger than memory: the time to open one, the pages that processes share, and a merge's memory.

Reads /proc, so it needs Linux.
"""

from __future__ import annotations

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import faiss_lod

D, FACTORY, SHARDS, DISTINCT = 64, "IVF1024,LODMSQ32x4", 10, 100_000


def memory(file: str, field: str) -> int:
    return int(Path("/proc/self", file).read_text().split(f"\n{field}:")[1].split()[0]) * 1024


def write_shards(folder: Path, count: int) -> list[Path]:
    """Only sizes matter here, so the same codes are stored again and again."""
    x = np.random.default_rng(0).standard_normal((DISTINCT, D), np.float32)
    index = faiss.index_factory(D, FACTORY, faiss.METRIC_INNER_PRODUCT)
    index.train(x)
    index.add_sa_codes(np.resize(index.sa_encode(x), (count // SHARDS, index.sa_code_size())))
    paths = [folder / f"{number}.index" for number in range(SHARDS)]
    for path in paths:
        faiss_lod.write_index(index, path)
    return paths


def merge(paths: list[Path], output: Path) -> tuple[float, int]:
    """The seconds taken, and the growth in peak resident memory."""
    before, started = memory("status", "VmRSS"), time.perf_counter()
    faiss_lod.merge_files(paths, output)
    return time.perf_counter() - started, memory("status", "VmHWM") - before


def open_seconds(path: Path, flags: int) -> float:
    times = []
    for _ in range(5):
        started = time.perf_counter()
        faiss_lod.read_index(path, flags)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def search_beside_others(path: Path, barrier: Any, results: Any) -> None:
    """Reports the growth in this process's private memory, and in its share of all that it has resident."""
    barrier.wait()
    private, share = memory("status", "RssAnon"), memory("smaps_rollup", "Pss")
    index = faiss_lod.read_index(path, faiss.IO_FLAG_MMAP)
    index.nprobe = index.nlist
    index.search(np.ones((1, D), np.float32), 10)
    barrier.wait()
    results.put((memory("status", "RssAnon") - private, memory("smaps_rollup", "Pss") - share))
    barrier.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vectors", type=int, default=20_000_000)
    count, context = parser.parse_args().vectors, multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        paths, whole = write_shards(Path(folder), count), Path(folder, "whole.index")
        with ProcessPoolExecutor(1, context) as pool:
            seconds, growth = pool.submit(merge, paths, whole).result()
        print(f"{FACTORY}, d={D}, {count:,} vectors, {whole.stat().st_size / 1e6:.0f} MB")
        print(f"Merging {SHARDS} shards: {seconds:.1f} s, {growth / 1e6:.0f} MB of memory")
        for path, ntotal in ((paths[0], count // SHARDS), (whole, count)):
            mapped, loaded = open_seconds(path, faiss.IO_FLAG_MMAP), open_seconds(path, 0)
            print(f"Opening {ntotal:,} vectors: {mapped * 1e3:.1f} ms mapped, {loaded * 1e3:.0f} ms loaded")

        barrier, results = context.Barrier(4, timeout=120), context.Queue()
        readers = [context.Process(target=search_beside_others, args=(whole, barrier, results)) for _ in range(4)]
        for reader in readers:
            reader.start()
        private, shares = zip(*(results.get(timeout=180) for _ in readers), strict=True)
        for reader in readers:
            reader.join()
        print(f"4 processes, every list: {sum(shares) / 1e6:.0f} MB in all, {max(private) / 1e6:.0f} MB private each")


if __name__ == "__main__":
    main()
