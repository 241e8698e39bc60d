"""Factory strings: [IDMap,] [transforms,] IVF<nlist>, LODMSQ<M>[x<nbits>][_options] [,refinement]."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import faiss

from ..._codec.options import DIRECTIONS, ROUTINGS
from ..._engine.wrappers.transforms import transforms_of
from ..._support import checks
from ..._support.errors import BadArgument
from ..index import IndexIVFLODMSQ
from ..wrappers import IndexIDMap, IndexIDMap2, IndexPreTransform, IndexRefine, IndexRefineFlat
from .stock import stock

_N = "[0-9]{1,18}"
_ID_MAPS = {"IDMap": IndexIDMap, "IDMap2": IndexIDMap2}
_TRANSFORM = re.compile(
    rf"L2[nN]orm|(?:PCAW?R?|Pad)(?P<out>{_N})|(?:RR|ITQ)(?P<out2>{_N})?|OPQ(?P<M>{_N})(?:_(?P<out3>{_N}))?"
)
_COARSE = re.compile(rf"IVF(?P<nlist>{_N})(?P<times>[kM]?)(?:_HNSW(?P<links>(?:{_N})?)|\((?P<inner>.+)\))?")
# A PQ string's np, fs and fsr may stay: this index is never polysemous, and always a fast scan of residuals.
_CODE = re.compile(rf"LODMSQ(?P<M>{_N})(?:x(?P<nbits>{_N}))?(?:np|fsr?)?(?P<options>(?:_[^_]*)*)")
_REFINE = re.compile(r"RFlat|Refine\((?P<inner>.+)\)")
_INNER = re.compile(r"Flat|SQ(?:4|6|8|fp16|bf16)|PQ[1-9][0-9]{0,4}(?:x[1-8])?(?:np)?|HNSW(?:[2-9]|[1-9][0-9]{1,2})?")
_NUMBER_OPTION = re.compile(r"(uq|sq|seed)([0-9]{1,18})|(clip|stretch)([0-9]*\.?[0-9]+)")
_SWITCHES: dict[str, tuple[str, Any]] = {
    "paper": ("paper", True),
    "nolod": ("lod", False),
    "nomsq": ("msq", False),
    "norot": ("rotate", False),
    "ortho": ("oblique", False),
    **{f"dir{name}": ("direction", name) for name in DIRECTIONS},
    **{f"by{name}": ("routing", name) for name in ROUTINGS},
}


class Part(NamedTuple):
    text: str
    start: int


def is_ours(description: Any) -> bool:
    return isinstance(description, str) and "LODMSQ" in description.upper()


def _split(description: str) -> list[Part]:
    parts, start, depth = [], 0, 0
    for at, character in enumerate(description):
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append(Part(description[start:at], start))
            start = at + 1
    return [*parts, Part(description[start:], start)]


@contextmanager
def _blaming(description: str, part: Part) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise BadArgument(
            f"could not parse {part.text!r} at position {part.start} of factory string {description!r}: {error}"
        ) from None


def _match(pattern: re.Pattern[str], text: str, expected: str) -> re.Match[str]:
    if not (match := pattern.fullmatch(text.strip())):
        raise BadArgument(f"expected {expected}")
    return match


def _transform(text: str, d: int) -> Any:
    match = _match(_TRANSFORM, text, "IDMap first, or a transform: L2norm, PCA64, OPQ16, RR64, ITQ64 or Pad64")
    size = match["out"] or match["out2"] or match["out3"]
    widest = d if text.strip().startswith(("PCA", "ITQ")) else checks.MAX_D
    d_out = checks.integer("its output dimension", int(size), 1, widest) if size else d
    if match["M"] and (not int(match["M"]) or d_out % int(match["M"])):
        raise BadArgument(f"{match['M']} subspaces do not divide {d_out} dimensions; drop it, as LODMSQ rotates anyway")
    (transform,) = transforms_of(faiss.downcast_index(holder := stock("index_factory")(d, f"{match[0]},Flat")))
    transform.referenced_objects.append(holder)
    return transform


def _stock_part(text: str, d: int, metric: int) -> Any:
    """FAISS's own parser can end the process on nonsense, so it sees only forms that we know."""
    return stock("index_factory")(
        d, _match(_INNER, text, "Flat, SQ8, SQfp16, PQ16 or HNSW32 in the brackets")[0], metric
    )


def _quantizer(text: str, d: int, metric: int) -> tuple[Any, int]:
    match = _match(_COARSE, text, "the lists before LODMSQ, such as IVF1024 or IVF65536_HNSW32")
    nlist = checks.integer(
        "nlist", int(match["nlist"]) << {"": 0, "k": 10, "M": 20}[match["times"]], 1, checks.MAX_NLIST
    )
    if match["links"] is not None:
        return faiss.IndexHNSWFlat(d, checks.integer("HNSW's links", int(match["links"] or 32), 2, 1024), metric), nlist
    return _stock_part(match["inner"] or "Flat", d, metric), nlist


def _options(suffix: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for word in suffix.split("_")[1:]:
        if word in _SWITCHES:
            name, value = _SWITCHES[word]
        elif match := _NUMBER_OPTION.fullmatch(word):
            name = match[3] or {"uq": "uq_bits", "sq": "sq_bits", "seed": "seed"}[match[1]]
            value = float(match[4]) if match[3] else int(match[2])
        else:
            known = ", ".join(["uq8", "sq3", "clip0.01", "stretch0.25", "seed7", *_SWITCHES])
            raise BadArgument(f"_{word} is no option; the options are like {known}")
        if name in options:
            raise BadArgument(f"{name} is set twice; keep one")
        options[name] = value
    return options


def _refined(index: Any, text: str) -> Any:
    match = _match(_REFINE, text, "RFlat, Refine(SQ8) or Refine(SQfp16) after LODMSQ, and nothing more")
    if match["inner"] is None:
        return IndexRefineFlat(index)
    return IndexRefine(index, _stock_part(match["inner"], index.d, index.metric_type))


def index_factory(d: int, description: str, metric: int = faiss.METRIC_L2) -> Any:
    """As `faiss.index_factory`. A string without LODMSQ goes to FAISS."""
    if not is_ours(description):
        return stock("index_factory")(d, description, metric)
    d = checks.integer("d", d, 1, checks.MAX_D)
    metric = checks.metric(metric)
    parts = _split(description)
    id_map = next((parts.pop(end) for end in (0, -1) if parts[end].text.strip() in _ID_MAPS), None)
    at = next(i for i, part in enumerate(parts) if is_ours(part.text))

    with _blaming(description, parts[at]):
        code = _match(_CODE, parts[at].text, "LODMSQ<M> or LODMSQ<M>x<nbits>, such as LODMSQ32 or LODMSQ25x4")
        options = _options(code["options"])
        if not at:
            raise BadArgument("expected the lists before it, such as IVF1024,LODMSQ32")
    transforms = []
    for part in parts[: at - 1]:
        with _blaming(description, part):
            transforms.append(_transform(part.text, d))
            d = transforms[-1].d_out
    with _blaming(description, parts[at - 1]):
        quantizer, nlist = _quantizer(parts[at - 1].text, d, metric)
    with _blaming(description, parts[at]):
        index: Any = IndexIVFLODMSQ(quantizer, d, nlist, int(code["M"]), int(code["nbits"] or 8), metric, **options)

    index = IndexPreTransform(index) if transforms else index
    for transform in reversed(transforms):
        index.prepend_transform(transform)
    for number, part in enumerate(parts[at + 1 :]):
        with _blaming(description, part):
            index = _refined(index, "" if number else part.text)
    return _ID_MAPS[id_map.text.strip()](index) if id_map else index
