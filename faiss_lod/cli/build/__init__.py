"""`faiss-lod build`: train on a sample of a file, then stream all of it into the index."""

from .command import run

__all__ = ["run"]
