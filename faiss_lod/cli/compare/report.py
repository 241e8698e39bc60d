"""A finished comparison, as text and as JSON."""

from dataclasses import asdict, dataclass
from typing import Any

import faiss

from ..output import table
from ..plan import Plan, default_nlist
from .contenders import Contender
from .measure import Point
from .sizing import Size
from .workload import Workload

# Recall moves by about this much with the seed and the queries.
_NOISE = 0.01
_FASTSCAN_CODEBOOKS = 257


@dataclass(frozen=True)
class Entry:
    contender: Contender
    point: Point
    curve: list[Point]
    #: Every size of its family that was tried.
    sizes: list[Size]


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
    #: The recall for which the indexes were chosen, if any.
    target: float | None

    @property
    def reaching(self) -> list[Entry]:
        """Those that reach the target, the smallest first."""
        entries = [entry for entry in self.entries if self.target is not None and entry.point.recall >= self.target]
        return sorted(entries, key=lambda entry: entry.contender.total_bytes)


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
                "code_bytes": entry.contender.code_bytes,
                "total_bytes": entry.contender.total_bytes,
                "build_seconds": entry.contender.build_seconds,
                "curve": [asdict(point) for point in entry.curve],
                "sizes": [asdict(size) for size in entry.sizes],
            }
            for entry in comparison.entries
        ],
        "target_recall": comparison.target,
        "smallest": next((entry.contender.name for entry in comparison.reaching), None),
        "factory": _advice(comparison)[0],
    }


def as_lines(comparison: Comparison) -> list[str]:
    work, plan, k = comparison.work, comparison.plan, comparison.k
    count, d = work.database.shape
    origin = f"from {work.source}" if work.source else "synthetic and recommender-like; pass a file to try yours"
    factory, nprobe = _advice(comparison)
    return [
        f"Vectors  {count:,} of d={d}, {origin}",
        f"Queries  {len(work.queries):,}, {work.query_source}",
        f"Search   {setting(comparison)}, {'' if comparison.target else f'nprobe={plan.nprobe} of '}{plan.nlist} lists",
        *(f"Note     {note}" for note in _notes(comparison)),
        "",
        *_table(comparison),
        "",
        f"Recall {k}@n is the share of the exact top {k} in the first n results, with no re-ranking.",
        "Bytes are for each vector; the total counts ids and trained tables.",
        "",
        *(_size_verdict(comparison) if comparison.target else _recall_verdict(comparison)),
        f"To use it: import faiss_lod, call faiss.index_factory with faiss.{plan.metric.constant}, and set "
        f"nprobe={nprobe}.",
        f"Factory string: {factory}",
    ]


def setting(comparison: Comparison) -> str:
    plan, threads = comparison.plan, f"{comparison.threads} thread{'s' * (comparison.threads != 1)}"
    size = f"sized for a recall of {comparison.target:g}" if comparison.target else f"{plan.bits} bits a vector"
    return f"{plan.metric.title}, {size}, {threads}, {comparison.kernel} kernel"


def _advice(comparison: Comparison) -> tuple[str, int]:
    """The factory string and the nprobe to use: of the smallest index for the target, whoever's it is, or else ours."""
    entry = (comparison.reaching or comparison.entries)[0]
    return comparison.plan.metric.factory_prefix + entry.contender.factory, entry.point.nprobe


def _table(comparison: Comparison) -> list[str]:
    k = comparison.k
    rows: list[tuple[str, ...]] = [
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
                f"{contender.code_bytes}",
                f"{contender.total_bytes:,.1f}",
                f"{contender.build_seconds:.1f} s",
            )
        )
    if comparison.target:
        probes = ["", "nprobe", *(str(entry.point.nprobe) for entry in comparison.entries)]
        rows = [(*row[:2], nprobe, *row[2:]) for row, nprobe in zip(rows, probes, strict=True)]
    return table(rows, left=2)


def _recall_verdict(comparison: Comparison) -> list[str]:
    """Ours against the stock index with the best recall, whichever way that falls."""
    ours, *stock = comparison.entries
    best = max(stock, key=lambda entry: entry.point.recall)
    no_larger = [entry for entry in stock if entry.contender.code_bytes <= ours.contender.code_bytes] or stock
    rival = max(no_larger, key=lambda entry: entry.point.recall)
    gain = ours.point.recall - rival.point.recall
    standing = "is level with" if abs(gain) < _NOISE else "beats" if gain > 0 else "is behind"
    lines = [
        f"On recall LOD-MSQ {standing} the best stock index{' of its size' * (best is not rival)}, "
        f"{rival.contender.name} ({gain:+.3f}), at {_speed_ratio(ours, rival)} times its speed."
    ]
    if best is not rival and best.point.recall > ours.point.recall:
        lines.append(
            f"{best.contender.name} is ahead ({best.point.recall - ours.point.recall:+.3f}), with "
            f"{best.contender.code_bytes} bytes of code to LOD-MSQ's {ours.contender.code_bytes}."
        )
    return lines


def _size_verdict(comparison: Comparison) -> list[str]:
    reaching, target = comparison.reaching, f"a recall of {comparison.target:g}"
    if not reaching:
        return [f"No index reaches {target} from its codes alone; faiss-lod build --recall adds re-ranking."]
    first = reaching[0]
    lines = [
        f"The smallest index for {target} is {first.contender.name}: {first.contender.total_bytes:,.1f} bytes a vector."
    ]
    for second in reaching[1:2]:
        lines.append(
            f"Next is {second.contender.name}, with {second.contender.total_bytes:,.1f} bytes and "
            f"{_speed_ratio(second, first)} times the speed."
        )
    if short := [entry.contender.name for entry in comparison.entries if entry.point.recall < (comparison.target or 0)]:
        lines.append(f"Short of it at the size shown, with all lists probed: {', '.join(short)}.")
    return lines


def _speed_ratio(entry: Entry, other: Entry) -> str:
    ratio = entry.point.queries_per_second / other.point.queries_per_second
    return f"{ratio:.{1 if ratio >= 1 else 2}f}"


def _notes(comparison: Comparison) -> list[str]:
    work, target, notes = comparison.work, comparison.target, list(comparison.work.notes)
    if work.sampled:
        notes.append(
            f"this is a random sample of {work.available:,} vectors (see --max-vectors); for all of them, "
            + (f"run build --recall {target:g}" if target else f"try nlist={default_nlist(work.available)}")
        )
    fast = next(entry.contender for entry in comparison.entries if entry.contender.name == "FastScan")
    if fast.bits // 4 > _FASTSCAN_CODEBOOKS:
        notes.append(f"FastScan's 16-bit sums can wrap beyond {_FASTSCAN_CODEBOOKS} codebooks, which costs it recall")
    return notes
