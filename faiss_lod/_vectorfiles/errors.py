"""How reading fails."""

import importlib
from types import ModuleType


class VectorFileError(ValueError):
    """A file cannot be read as vectors. The message names the file, the place and the cause."""


class NoVectors(VectorFileError):
    """A file is sound but has no rows, as some parts of a job's output have."""


def import_extra(module: str, extra: str, name: str) -> ModuleType:
    """An optional library, which the file called `name` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise VectorFileError(
            f"{name}: reading it needs {module} ({error}); run: pip install 'faiss-lod[{extra}]'"
        ) from error
