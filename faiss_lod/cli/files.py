"""Opening and checking the files that a command is given, before its long work starts."""

import argparse
import os
from pathlib import Path
from typing import Any

from .._vectorfiles import VectorFile, open_vectors
from .errors import CommandError

READING_FLAGS = ("ids", "format", "encoding")


def open_named(name: str, arguments: argparse.Namespace, *, may_be_one: bool = False) -> VectorFile:
    """The command's main file, which the reading flags describe."""
    return open_vectors(name, may_be_one=may_be_one, **{flag: getattr(arguments, flag) for flag in READING_FLAGS})


def check_writable(path: Path, argument: str) -> None:
    if path.is_dir():
        raise CommandError(f"{argument} {path} is a directory; name a file")
    if not path.parent.is_dir():
        raise CommandError(f"{argument} {path}: there is no directory {path.parent}; create it first")
    if not os.access(path.parent, os.W_OK):
        raise CommandError(f"{argument} {path}: the directory {path.parent} is not writable; choose another")


def check_same_dimension(vectors: VectorFile, queries: VectorFile) -> None:
    if queries.d != vectors.d:
        raise CommandError(
            f"the queries in {queries.name} have d={queries.d}, but the vectors in {vectors.name} have "
            f"d={vectors.d}; pass --queries from the same model"
        )


def check_fits_index(vectors: VectorFile, index: Any, name: str) -> None:
    if vectors.d != index.d:
        raise CommandError(
            f"the vectors in {vectors.name} have d={vectors.d}, but {name} has d={index.d}; pass vectors from the "
            "model that it was built from"
        )
