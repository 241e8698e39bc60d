"""The kinds of index in a comparison: the sizes that each comes in, and its factory string at each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import faiss

from ..metrics import Metric
from ..plan import bit_range, describe_index
from ..sizes import ladder


@dataclass(frozen=True)
class Family:
    """Sizes are bits for a whole vector, less the factors that EDEN and RaBitQ keep beside them."""

    name: str
    #: From nlist and a size.
    factory: Callable[[int, int], str]
    sizes: list[int]
    #: Whether it learns codebooks, which take long to train but come in any size up to the largest.
    has_codebooks: bool = False


def families(d: int, metric: Metric) -> list[Family]:
    """Ours first, then all that the installed FAISS has. Stock codebooks must divide d, so zeros pad it."""

    def padded(codebooks: int) -> int:
        return codebooks * math.ceil(d / codebooks)

    def pad(codebooks: int) -> str:
        return f"Pad{padded(codebooks)}," if d % codebooks else ""

    # "np" skips polysemous training, which is slow and which this search does not use.
    def plain(nlist: int, bits: int) -> str:
        return f"{pad(octets := math.ceil(bits / 8))}IVF{nlist},PQ{octets}np"

    def rotated(nlist: int, bits: int) -> str:
        octets = math.ceil(bits / 8)
        return f"OPQ{octets}{f'_{padded(octets)}' if d % octets else ''},IVF{nlist},PQ{octets}np"

    def fast(nlist: int, bits: int) -> str:
        return f"{pad(bits // 4)}IVF{nlist},PQ{bits // 4}x4fsr"

    def scalar(name: str, code: str, most: int) -> Family:
        # Both count on a random rotation, which their classes do not make.
        return Family(
            name, lambda nlist, bits: f"RR{d},IVF{nlist},{code}{bits // d}", [d * n for n in range(1, most + 1)]
        )

    found = [
        Family("LOD-MSQ", describe_index, ladder(*bit_range(d, metric))),
        Family("IVFPQ", plain, ladder(8, 8 * d), has_codebooks=True),
        Family("OPQ+IVFPQ", rotated, ladder(8, 8 * d), has_codebooks=True),
        Family("FastScan", fast, ladder(4, 4 * d), has_codebooks=True),
    ]
    if _parses("EDEN2", metric):
        found.append(scalar("EDEN", "EDEN", 8))
    if code := next((code for code in ("RaBitQfs", "RaBitQ") if _parses(f"{code}2", metric)), None):
        found.append(scalar("RaBitQ", code, 9))
    elif _parses("RaBitQ", metric):  # its first releases have one bit a dimension only
        found.append(Family("RaBitQ", lambda nlist, _: f"RR{d},IVF{nlist},RaBitQ", [d]))
    return found


def _parses(code: str, metric: Metric) -> bool:
    try:
        faiss.index_factory(8, f"IVF1,{code}", metric.faiss_type)
    except RuntimeError:
        return False
    return True
