"""Describes the extension module to cffi. setup.py runs this from the project's root."""

import sys
from pathlib import Path

from cffi import FFI

SOURCES = Path("csrc")
IS_MSVC = sys.platform == "win32"
# Fused products would round differently from one kernel to the next.
FLAGS = ["/O2", "/std:c11", "/fp:precise"] if IS_MSVC else ["-O3", "-ffp-contract=off", "-fvisibility=hidden"]

if sys.byteorder != "little":
    sys.exit("faiss-lod needs a little-endian CPU: its kernels and its files assume one")

header = (SOURCES / "lod.h").read_text(encoding="utf-8")
builder = FFI()
builder.cdef(header.partition("/* cffi: begin */")[2].partition("/* cffi: end */")[0])
builder.cdef('extern "Python" _Bool lod_ask_python(const void *context, int64_t id);')
builder.set_source(
    "faiss_lod._lod",
    '#include "lod.h"',
    sources=sorted(path.as_posix() for path in SOURCES.rglob("*.c")),
    depends=sorted(path.as_posix() for path in SOURCES.rglob("*.h")),
    include_dirs=[SOURCES.as_posix()],
    libraries=[] if IS_MSVC else ["m"],
    extra_compile_args=FLAGS,
)
