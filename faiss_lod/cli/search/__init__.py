"""`faiss-lod search`: an index file's answers, under the user's own ids."""

from .command import run

__all__ = ["run"]
