"""The index's keyword options, and how a bit budget is spent."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._routing.partition import ROUTINGS
from .._support import checks
from .._support.errors import BadArgument

DirectionRule = Callable[[np.ndarray, np.ndarray], np.ndarray]

DIRECTIONS = ("centre", "query", "principal")
CUSTOM = "custom"  # what a file remembers of a callable
DEFAULT_CLIP = 0.005


@dataclass(frozen=True)
class Options:
    """None leaves the choice to training. docs/reference.md describes each option."""

    uq_bits: int | None = None
    sq_bits: int = 4
    clip: float | None = None
    direction: str | DirectionRule | None = None
    oblique: bool | None = None
    routing: str | None = None
    stretch: float | None = None
    lod: bool = True
    msq: bool = True
    rotate: bool = True
    paper: bool = False

    def checked(self, is_l2: bool) -> Options:
        def optional(name: str, check: Callable[..., Any], *limits: Any) -> Any:
            value = getattr(self, name)
            value = "centre" if isinstance(value, str) and value == "center" else value
            return None if value is None else check(name, value, *limits)

        is_own_rule = callable(self.direction) or (isinstance(self.direction, str) and self.direction == CUSTOM)
        options = Options(
            uq_bits=optional("uq_bits", checks.one_of, (4, 8)),
            sq_bits=checks.integer("sq_bits", self.sq_bits, 1, 4),
            clip=optional("clip", checks.real, 0, 0.25),
            direction=self.direction if is_own_rule else optional("direction", checks.one_of, DIRECTIONS),
            oblique=optional("oblique", checks.one_of, (True, False)),
            routing=optional("routing", checks.one_of, ROUTINGS),
            stretch=optional("stretch", checks.real, 0, 0.5),
            **{n: checks.one_of(n, getattr(self, n), (True, False)) for n in ("lod", "msq", "rotate", "paper")},
        )
        if is_l2:
            options._refuse("the L2 metric", "direction", "oblique", "routing", "lod", "paper")
        if not options.lod:
            options._refuse("lod=False", "direction", "oblique", "uq_bits", "clip")
        if not options.msq:
            options._refuse("msq=False", "sq_bits")
        if not options.rotate and options.stretch:
            options._refuse("rotate=False", "stretch")
        return options

    def _refuse(self, reason: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) != getattr(Options, name):
                raise BadArgument(f"{name}={getattr(self, name)!r} has no meaning with {reason}; leave it out")

    def with_defaults(self, **values: Any) -> Options:
        """Fills in the choices that are still open."""
        return dataclasses.replace(self, **{k: v for k, v in values.items() if getattr(self, k) is None})

    def as_dict(self) -> dict[str, Any]:
        return {name: CUSTOM if callable(value) else value for name, value in vars(self).items()}


@dataclass(frozen=True)
class Budget:
    """The 4-bit units of one code, shared between the side value and the codebooks."""

    nibbles: int
    side_choices: tuple[int, ...]  # the side-value widths, in bits, that give this same size

    @classmethod
    def of(cls, d: int, M: int, nbits: int, options: Options) -> Budget:
        widths = (0,) if not options.lod else (options.uq_bits,) if options.uq_bits else (4, 8)
        nibbles = min(-(-M * nbits // 4), d + max(widths) // 4)
        if M * nbits < 4 + min(widths):
            raise BadArgument(
                f"M={M} and nbits={nbits} give {M * nbits} bits a vector, too few for one 4-bit codebook and a "
                f"{min(widths)}-bit side value; raise M * nbits to at least {4 + min(widths)}"
            )
        return cls(nibbles, tuple(width for width in widths if 1 <= nibbles - width // 4 <= d))

    @property
    def code_size(self) -> int:
        return (self.nibbles + 1) // 2

    def codebooks(self, side_bits: int) -> int:
        return self.nibbles - side_bits // 4
