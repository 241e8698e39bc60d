"""A drop-in replacement for FAISS's IVFPQ. Importing it teaches FAISS's own functions about the index."""

from ._compat import hooks as _hooks
from ._compat.factory import index_factory
from ._compat.serialization import read_index, write_index
from ._index.core import IndexIVFLODMSQ
from ._merge_files import merge_files
from ._native.binding import kernel
from ._persistence import verify
from ._tune import tune

__all__ = ["IndexIVFLODMSQ", "index_factory", "kernel", "merge_files", "read_index", "tune", "verify", "write_index"]
__version__ = "0.1.0"

_hooks.install()
