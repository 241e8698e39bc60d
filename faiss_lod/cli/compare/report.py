"""A finished comparison, as text and as JSON."""

from dataclasses import asdict, dataclass
from typing import Any

import faiss

from ..output import table
from ..plan import Plan, default_nlist
from .contenders import Contender
from .measure import Point
from .workload import Workload

# Recall moves by about this much with the seed and the queries.
_NOISE = 0.01
_FASTSCAN_CODEBOOKS = 257


@dataclass(frozen=True)
class Entry:
    contender: Contender
    point: Point
    curve: list[Point]


@dataclass(frozen=True)
class Comparison:
    work: Workload
    plan: Plan
    k: int
    depth: int
    kernel: str
    threads: int
    #: Ours first.
    entries: list[Entry]


def as_json(comparison: Comparison) -> dict[str, Any]:
    work, plan = comparison.work, comparison.plan
    return {
        "source": work.source,
        "synthetic": work.source is None,
        "vectors": len(work.database),
        "d": work.database.shape[1],
        "queries": len(work.queries),
        "query_source": work.query_source,
        "metric": plan.metric.name,
        "bits": plan.bits,
        "nlist": plan.nlist,
        "nprobe": plan.nprobe,
        "k": comparison.k,
        "candidates": comparison.depth,
        "threads": comparison.threads,
        "kernel": comparison.kernel,
        "faiss_version": faiss.__version__,
        "notes": _notes(comparison),
        "indexes": [
            {
                "name": entry.contender.name,
                "factory": plan.metric.factory_prefix + entry.contender.factory,
                **asdict(entry.point),
                "code_bytes": entry.contender.inverted.code_size,
                "total_bytes": entry.contender.total_bytes,
                "build_seconds": entry.contender.build_seconds,
                "curve": [asdict(point) for point in entry.curve],
            }
            for entry in comparison.entries
        ],
        "factory": plan.factory,
    }


def as_lines(comparison: Comparison) -> list[str]:
    work, plan, k = comparison.work, comparison.plan, comparison.k
    count, d = work.database.shape
    origin = f"from {work.source}" if work.source else "synthetic and recommender-like; pass a file to try yours"
    return [
        f"Vectors  {count:,} of d={d}, {origin}",
        f"Queries  {len(work.queries):,}, {work.query_source}",
        f"Search   {setting(comparison)}, nprobe={plan.nprobe} of {plan.nlist} lists",
        *(f"Note     {note}" for note in _notes(comparison)),
        "",
        *_table(comparison),
        "",
        f"Recall {k}@n is the share of the exact top {k} in the first n results, with no re-ranking.",
        "Bytes are for each vector; the total counts ids and trained tables.",
        "",
        _verdict(comparison),
        f"To use it: import faiss_lod, call faiss.index_factory with faiss.{plan.metric.constant}, and set "
        f"nprobe={plan.nprobe}.",
        f"Factory string: {plan.factory}",
    ]


def setting(comparison: Comparison) -> str:
    plan, threads = comparison.plan, f"{comparison.threads} thread{'s' * (comparison.threads != 1)}"
    return f"{plan.metric.title}, {plan.bits} bits a vector, {threads}, {comparison.kernel} kernel"


def _table(comparison: Comparison) -> list[str]:
    k = comparison.k
    rows = [
        ("", "", "Recall", "Recall", "Queries", "Vectors", "Code", "Total", "Build"),
        (
            "Index",
            "Set-up",
            f"{k}@{k}",
            f"{k}@{comparison.depth}",
            "a second",
            "scanned",
            "bytes",
            "bytes",
            "time",
        ),
    ]
    for entry in comparison.entries:
        contender, point = entry.contender, entry.point
        rows.append(
            (
                contender.name,
                contender.factory,
                f"{point.recall:.3f}",
                f"{point.candidate_recall:.3f}",
                f"{point.queries_per_second:,.0f}",
                f"{point.scanned:.1%}",
                f"{contender.inverted.code_size}",
                f"{contender.total_bytes:,.1f}",
                f"{contender.build_seconds:.1f} s",
            )
        )
    return table(rows, left=2)


def _verdict(comparison: Comparison) -> str:
    """Ours against the stock index with the best recall, whichever way that falls."""
    ours, *stock = comparison.entries
    rival = max(stock, key=lambda entry: entry.point.recall)
    gain = ours.point.recall - rival.point.recall
    standing = "is level with" if abs(gain) < _NOISE else "beats" if gain > 0 else "is behind"
    speed = ours.point.queries_per_second / rival.point.queries_per_second
    return (
        f"On recall LOD-MSQ {standing} the best stock index, {rival.contender.name} ({gain:+.3f}), "
        f"at {speed:.{1 if speed >= 1 else 2}f} times its speed."
    )


def _notes(comparison: Comparison) -> list[str]:
    work, notes = comparison.work, list(comparison.work.notes)
    if work.sampled:
        notes.append(
            f"this is a random sample of {work.available:,} vectors (see --max-vectors); for all of them, "
            f"try nlist={default_nlist(work.available)}"
        )
    if comparison.plan.bits // 4 > _FASTSCAN_CODEBOOKS:
        notes.append(f"FastScan's 16-bit sums can wrap beyond {_FASTSCAN_CODEBOOKS} codebooks, which costs it recall")
    return notes
