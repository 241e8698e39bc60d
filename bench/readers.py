"""Peak memory in reading each format, on a file and on one ten times its size. Linux with glibc only.

A reading is what `build` does: count, draw a sample, and stream every row. Exits with 1 if memory grows with it.
"""

from __future__ import annotations

import argparse
import bz2
import gzip
import json
import lzma
import multiprocessing
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet

from faiss_lod._vectorfiles import open_vectors

from . import memory, report

D, SAMPLE, BATCH = 128, 1000, 1000
ALLOWED_GROWTH = 0.15  # of the added vectors' bytes, for what allocators keep

Writer = Callable[[Path, np.ndarray, int], None]


def repeating(body: Callable[[np.ndarray], bytes], head: Any = None, pack: Any = bytes, tail: bytes = b"") -> Writer:
    """Only sizes matter here, so the same rows are written again and again. Compressed streams may be joined."""

    def write(path: Path, x: np.ndarray, copies: int) -> None:
        with open(path, "wb") as file:
            file.write(pack(head(len(x) * copies)) if head else b"")
            file.writelines([pack(body(x))] * copies)
            file.write(tail)

    return write


def lines(line: Callable[[list[float]], str]) -> Callable[[np.ndarray], bytes]:
    return lambda x: "".join(f"{line(row)}\n" for row in x.astype(float).round(3).tolist()).encode()


def fvecs(x: np.ndarray) -> bytes:
    return np.insert(x.view(np.int32), 0, D, axis=1).tobytes()


def safetensors_head(count: int) -> bytes:
    header = json.dumps({"x": {"dtype": "F32", "shape": [count, D], "data_offsets": [0, 4 * D * count]}}).encode()
    return len(header).to_bytes(8, "little") + header


def whole(save: Callable[[Path, np.ndarray], object]) -> Writer:
    return lambda path, x, copies: save(path, np.tile(x, (copies, 1)))


def table(x: np.ndarray) -> pyarrow.Table:
    return pyarrow.table({"embedding": pyarrow.FixedSizeListArray.from_arrays(x.ravel(), D)})


def hdf5(path: Path, x: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["train"] = x


def ipc(create: Any) -> Writer:
    def save(path: Path, x: np.ndarray) -> None:
        with create(path, table(x).schema) as file:
            file.write_table(table(x), BATCH)

    return whole(save)


def columns(path: Path, x: np.ndarray) -> None:
    pyarrow.parquet.write_table(pyarrow.table({f"e{j}": x[:, j] for j in range(D)}), path)


def zipped(path: Path, x: np.ndarray) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("x.fvecs", fvecs(x))


def parts(path: Path, x: np.ndarray, copies: int) -> None:
    path.mkdir()
    for number in range(copies):
        pyarrow.parquet.write_table(table(x), path / f"part_{number}.parquet")


JSON_LINES = lines(lambda row: json.dumps({"embedding": row}))
WRITERS: dict[str, Writer] = {
    "x.npy": whole(np.save),
    "columns.npy": whole(lambda path, x: np.save(path, np.asfortranarray(x))),
    "x.npz": whole(np.savez),
    "x.fvecs": repeating(fvecs),
    "x.fbin": repeating(np.ndarray.tobytes, lambda count: np.uint32([count, D]).tobytes()),
    "x.safetensors": repeating(np.ndarray.tobytes, safetensors_head),
    "x.hdf5": whole(hdf5),
    "x.parquet": whole(lambda path, x: pyarrow.parquet.write_table(table(x), path)),
    "columns.parquet": whole(columns),
    "parts": parts,
    "x.arrow": ipc(pyarrow.ipc.new_stream),
    "x.feather": ipc(pyarrow.ipc.new_file),
    "x.bin": repeating(lambda x: b"".join(b"w " + row.tobytes() for row in x), lambda count: b"%d %d\n" % (count, D)),
    "x.csv": repeating(lines(lambda row: str(row)[1:-1])),
    "x.jsonl": repeating(JSON_LINES),
    "x.json": repeating(lines(lambda row: f"{row},"), lambda _: b"[", tail=f"{[0.5] * D}]".encode()),
    "x.jsonl.gz": repeating(JSON_LINES, pack=lambda data: gzip.compress(data, 1)),
    "x.fvecs.bz2": repeating(fvecs, pack=bz2.compress),
    "x.fvecs.xz": repeating(fvecs, pack=lambda data: lzma.compress(data, preset=0)),
    "x.zip": whole(zipped),
}


def read(path: Path) -> tuple[int, float]:
    def work() -> None:
        file = open_vectors(path)
        file.sample(SAMPLE)
        assert sum(map(len, file.chunks())) == file.count

    started = time.perf_counter()
    held, extra = memory.allocated(), memory.extra_bytes(work)
    return extra + memory.allocated() - held, time.perf_counter() - started


def measure(name: str, x: np.ndarray, copies: int) -> tuple[int, float]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        WRITERS[name](Path(folder, name), x, copies)
        return pool.submit(read, Path(folder, name)).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(WRITERS)}")
    parser.add_argument("--vectors", type=int, default=50_000, help="in the smaller file")
    arguments = parser.parse_args()
    x, rows = np.random.default_rng(0).standard_normal((arguments.vectors, D), np.float32), []
    for name in arguments.names or WRITERS:
        (small, _), (large, seconds) = (measure(name, x, copies) for copies in (1, 10))
        figures = {"MB": small / 1e6, "MB at ten times": large / 1e6, "seconds there": seconds}
        rows.append({"file": name, **figures, "verdict": report.verdict(large - small < ALLOWED_GROWTH * 9 * x.nbytes)})
    report.conclude({f"{len(x):,} vectors of d={D}, {x.nbytes / 1e6:.0f} MB as float32": rows})


if __name__ == "__main__":
    main()
