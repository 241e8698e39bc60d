"""Formats that store matrices of numbers, alone or under names."""

from .hdf5 import open_hdf5
from .npy import open_npy, open_npz
from .raw import BIN_TYPES, VECS_TYPES, fits, open_raw
from .safetensors import open_safetensors

__all__ = ["BIN_TYPES", "VECS_TYPES", "fits", "open_hdf5", "open_npy", "open_npz", "open_raw", "open_safetensors"]
