"""Streaming readers for the files that people keep vectors in. Private to the package."""

from .base import VectorFile, VectorFileError, reading_notes
from .formats import is_vector_file_name, open_vectors

__all__ = ["VectorFile", "VectorFileError", "is_vector_file_name", "open_vectors", "reading_notes"]
