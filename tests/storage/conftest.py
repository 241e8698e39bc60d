import json
import math
import struct
import zlib
from dataclasses import dataclass

import faiss
import numpy as np
import pytest

import faiss_lod
from faiss_lod._storage.container import VERSION

KINDS = {
    "inner product": ("IVF3,LODMSQ5x4_product", faiss.METRIC_INNER_PRODUCT),
    "l2": ("IVF3,LODMSQ6x4_product", faiss.METRIC_L2),
    "trellis": ("IVF3,LODMSQ7_head2", faiss.METRIC_INNER_PRODUCT),
    "trellis, l2": ("IVF3,LODMSQ5_head2", faiss.METRIC_L2),
    "cells": ("IVF1,LODMSQ5_head2_cells", faiss.METRIC_INNER_PRODUCT),
    "two levels": ("IVF70,LODMSQ4x4_product_twolevel", faiss.METRIC_L2),
    "shards": ("IVF3,LODMSQ4x4", faiss.METRIC_L2),
    "texts": ("IVF3,LODMSQ4x4", faiss.METRIC_L2),
    "wrapped": ("IDMap2,L2norm,IVF3,LODMSQ5x4,Refine(SQ8)", faiss.METRIC_INNER_PRODUCT),
}


@pytest.fixture(scope="package")
def x():
    return np.random.default_rng(0).standard_normal((150, 7)).astype(np.float32)


@pytest.fixture(scope="package", params=KINDS)
def saved(request, x):
    """The bytes of a small index, with outliers and 64-bit ids."""
    index = faiss_lod.index_factory(x.shape[1], *KINDS[request.param])
    index.train(x)
    if request.param == "shards":
        members, index = (index, faiss.clone_index(index)), faiss.IndexShards(x.shape[1], False, False)
        for member in members:
            index.add_shard(member)
    if request.param == "texts":
        index = faiss_lod.IndexTextIds(index)
        index.add_with_texts(x, [f"é{row}" for row in range(len(x))])
    else:
        index.add_with_ids(x, np.arange(len(x)))
    index.add_with_ids(30 * x[:6], np.arange(6) + 2**40)
    index.nprobe = 3
    return faiss.serialize_index(index).tobytes()


def padded(data, filler=b"\0"):
    return bytes(data) + filler * (-len(data) % 64)


def sealed(data):
    return data + struct.pack("<I", zlib.crc32(data))


@dataclass
class Parts:
    """A file taken apart, to be changed and put together again with checksums that hold."""

    manifest: dict
    contents: list[bytearray]

    @classmethod
    def of(cls, data):
        offset = 64 + struct.unpack_from("<Q", data, 16)[0]
        parts = cls(json.loads(data[64:offset]), [])
        for section in parts.manifest["sections"]:
            size = math.prod(section["shape"]) * np.dtype(section["dtype"]).itemsize
            parts.contents.append(bytearray(data[offset : offset + size]))
            offset += size + -size % 64
        return parts

    def arrays(self):
        """Writable views of the sections, by label."""
        return {
            section["name"].partition(".")[2]: np.frombuffer(content, section["dtype"]).reshape(section["shape"])
            for section, content in zip(self.manifest["sections"], self.contents, strict=True)
        }

    def joined(self, version=VERSION, manifest=None, file_size=None):
        manifest = padded(manifest or json.dumps(self.manifest).encode(), b" ")
        sections = [padded(content) for content in self.contents]
        body = manifest + b"".join(sections) + sealed(b"".join(struct.pack("<I", zlib.crc32(s)) for s in sections))
        fields = b"LODMSQ\r\n", version, zlib.crc32(manifest), len(manifest), file_size or 64 + len(body)
        return sealed(struct.pack("<8sIIQQ28x", *fields)) + body


@pytest.fixture
def take_apart():
    return Parts.of


@pytest.fixture
def load(tmp_path):
    """Opens bytes as a user would: from a file, a mapped file, or memory."""

    def load(data, way="file"):
        if way == "memory":
            return faiss.deserialize_index(np.frombuffer(data, np.uint8))
        path = tmp_path / "loaded.index"
        try:
            path.unlink(missing_ok=True)  # an earlier index may still have it mapped
        except PermissionError:  # and then Windows keeps it
            (path := tmp_path / "spare.index").unlink(missing_ok=True)
        path.write_bytes(data)
        return faiss.read_index(str(path), faiss.IO_FLAG_MMAP if way == "mapped" else 0)

    return load
