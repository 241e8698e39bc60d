"""`faiss-lod compare`: LOD-MSQ beside FAISS's own indexes of the same size, on the user's vectors."""

from .command import run

__all__ = ["run"]
