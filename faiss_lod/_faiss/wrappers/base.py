"""What every wrapper of one index shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ..._support.errors import BadType
from ..index import IndexIVFLODMSQ
from ..surface import Surface

W = TypeVar("W", bound="Wrapper")


def _passed_on(name: str) -> Any:
    """An attribute of the wrapped index. On a stock wrapper, setting it would do nothing."""
    return property(lambda self: getattr(self._inner, name), lambda self, value: setattr(self._inner, name, value))


class Wrapper(Surface):
    own_fields = False  # Python keeps the parts alive, whatever this says
    nprobe = _passed_on("nprobe")
    max_codes = _passed_on("max_codes")
    verbose = _passed_on("verbose")

    def _wrap(self, inner: Any) -> None:
        if not isinstance(inner, Surface):
            raise BadType(f"index is {inner!r}; pass a faiss-lod index")
        self._inner: Surface = inner
        self._lock, self._d = inner._lock, inner.d

    @property
    def _metric(self) -> int:
        return self._inner._metric

    @property
    def ntotal(self) -> int:
        return self._inner.ntotal

    @property
    def is_trained(self) -> bool:
        return self._inner.is_trained

    @property
    def _is_mapped(self) -> bool:
        return self._inner._is_mapped

    def _checkpoint(self) -> Callable[[], None]:
        steps = [self._inner._checkpoint(), *self._own_checkpoints()]

        def restore() -> None:
            for step in steps:
                step()

        return restore

    def _own_checkpoints(self) -> list[Callable[[], None]]:
        return []

    def _check_mergeable(self: W, other: W) -> None:
        self._inner.check_compatible_for_merge(other._inner)


def layers(index: Any) -> list[Any]:
    """The index and all that it wraps, outermost first."""
    return [index, *layers(index._inner)] if isinstance(index, Wrapper) else [index]


def core_of(index: Any) -> IndexIVFLODMSQ | None:
    innermost = layers(index)[-1]
    return innermost if isinstance(innermost, IndexIVFLODMSQ) else None
