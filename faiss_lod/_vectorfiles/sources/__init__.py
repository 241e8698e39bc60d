"""Where a file's bytes come from: a path, a URL, a compressed file or a member of an archive."""

from .base import Source
from .locations import Location, as_path, is_url, locate, remote_system, shown
from .packed import COMPRESSION_SUFFIXES, ZipMember, compression_of, decompressed, zip_members

__all__ = [
    "COMPRESSION_SUFFIXES",
    "Location",
    "Source",
    "ZipMember",
    "as_path",
    "compression_of",
    "decompressed",
    "is_url",
    "locate",
    "remote_system",
    "shown",
    "zip_members",
]
