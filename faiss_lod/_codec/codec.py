"""What a model asks of a codec: the coding of a residual's unit orthogonal part."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from .._native.lists import CodeShape
from .._storage.parts import Contents


class Codec(Protocol):
    """Each codec's folder has its fitting. The split, the scale and the side value are the model's."""

    def shape(self, side_bits: int) -> CodeShape:
        """The head, which holds the side code too, and the tail."""

    def fields(self) -> dict[str, Any]:
        """Its members of the C model, with which the kernels encode and scan."""

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """p: (n, d) float32"""

    def settings(self) -> dict[str, Any]: ...

    def contents(self) -> Contents: ...
