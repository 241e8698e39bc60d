"""Vectors as text: GloVe, word2vec, CSV and TSV, as people and spreadsheets save them."""

from .reader import TEXT_SUFFIXES, TextFile

__all__ = ["TEXT_SUFFIXES", "TextFile"]
