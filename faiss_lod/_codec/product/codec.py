"""A trained product code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._native.lists import CodeShape
from ..._native.matrix import ShortMatrix
from ..._native.model import WORDS, Codebooks
from ..._storage.parts import Contents, Saved, matrix_arrays
from ..._support import checks


@dataclass(frozen=True, eq=False)
class ProductCodec:
    codebooks: Codebooks
    decoder: ShortMatrix
    encoder: ShortMatrix | None  # None where it is the decoder

    def shape(self, side_bits: int) -> CodeShape:
        return CodeShape((self.codebooks.count + side_bits // 4 + 1) // 2)

    def fields(self) -> dict[str, Any]:
        return {
            "codebooks": self.codebooks.fields(),
            "decoder": self.decoder.fields(),
            "encoder": (self.encoder or self.decoder).fields(),
        }

    def decode(self, codes: np.ndarray) -> np.ndarray:
        owners = self.codebooks.owners
        chosen = codes[:, owners // 2] >> (owners % 2 * 4).astype(np.uint8) & 15
        return self.codebooks.words[np.arange(len(owners)), chosen] @ self.decoder.dense

    def settings(self) -> dict[str, Any]:
        return {"codebooks": self.codebooks.count}

    def contents(self) -> Contents:
        matrices = matrix_arrays(decoder=self.decoder, encoder=self.encoder)
        return Contents({"codebooks": self.codebooks.count}, {"words": self.codebooks.words, **matrices})

    @classmethod
    def load(cls, saved: Saved, d: int) -> ProductCodec:
        count = checks.integer("codebooks", saved.entry["codebooks"], 1, d)
        encoder = saved.matrix("encoder", d, d) if "encoder" in saved.entry else None
        return cls(Codebooks(saved.array("words", np.float32, d, WORDS), count), saved.matrix("decoder", d, d), encoder)
