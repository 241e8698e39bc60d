"""Formats with named, typed columns."""

from .arrow import ArrowFile
from .json import JsonFile, looks_like_json
from .parquet import ParquetFile

__all__ = ["ArrowFile", "JsonFile", "ParquetFile", "looks_like_json"]
