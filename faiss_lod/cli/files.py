"""Checks on the files that a command is given, made before its long work starts."""

import os
from pathlib import Path

from .._vectorfiles import VectorFile
from .errors import CommandError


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
