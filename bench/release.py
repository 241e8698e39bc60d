"""This checkout against another installed release, in turns and on one thread. Exits 1 if a target is missed.

build   the time of train and add, at equal bytes
short   the time of a search in short codes, at the recall that the other has with a tenth of the lists probed
refine  our codes alone against the other's index with Refine(SQ8)
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import contenders, report, sets
from .peers.ours import THIS_RELEASE, OurPeer, identity, other_release
from .race import Lead, entries, fastest, race, repeated
from .timing import threads

THEIRS = "the other"
MOST_BUILD_TIME, MOST_SHORT_TIME, MOST_REFINE_TIME, MOST_REFINE_BYTES = 1.5, 1.1, 1.15, 2 / 3


def build(data: sets.DataSet, other: Any, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for bits in arguments.build_bits:
        factory = f"IVF{data.nlist},{contenders.code_of(data, bits)}"
        with threads(1):
            ours, theirs = (OurPeer(data, factory, release=release).build_afresh() for release in (THIS_RELEASE, other))
        row = {"set": data.name, "index": factory, "ours, s": ours, f"{THEIRS}, s": theirs, "ratio": ours / theirs}
        yield row | {"at most": MOST_BUILD_TIME, "verdict": report.verdict(ours <= MOST_BUILD_TIME * theirs)}


def _compared(data: sets.DataSet, ours: Any, theirs: Any, most: float) -> dict[str, Any]:
    row = {"set": data.name, "recall": f"{theirs.recall:g}", "mode": theirs.mode, THEIRS: theirs.built}
    row |= {"its bytes": theirs.saved_bytes, "its µs": theirs.spread}
    if not ours:
        return row | {"ours": "none fits", "verdict": report.verdict(False)}
    ratio = Lead.of(theirs, ours)
    row |= {"ours": ours.built, "our bytes": ours.saved_bytes, "our µs": ours.spread, "our time": ratio}
    return row | {"at most": most, "verdict": report.verdict(ratio.median <= most)}


def short(data: sets.DataSet, other: Any, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for bits in arguments.short_bits:
        sides = {"ours": THIS_RELEASE, THEIRS: other}
        field = [
            contenders.ours(data, name, contenders.code_of(data, bits), [data.nlist], release=sides[name])
            for name in sides
        ]
        found = (
            field[1]
            .variants[0]()
            .run({"nprobe": max(data.nlist // 10, 1)}, data.tuning.xq, False, time.perf_counter)[0]
        )
        recall = math.floor(100 * data.tuning.recall(found)) / 100
        results = race(entries(repeated(field, arguments.builds), [recall]), arguments.runs)
        if not any(result.name == THEIRS for result in results):
            print(f"{data.name} at {bits:g} bits is left out: {THEIRS} misses {recall} on the reported queries")
        for theirs in (result for result in results if result.name == THEIRS):
            ours = fastest(result for result in results if (result.name, result.mode) == ("ours", theirs.mode))
            yield _compared(data, ours, theirs, MOST_SHORT_TIME)


def refine(data: sets.DataSet, other: Any, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    refined = contenders.refined(data, contenders.list_counts(data, contenders.LIST_FACTORS), ["SQ8"], release=other)
    field = [
        contenders.codes_alone(data, bits, contenders.list_counts(data, arguments.lists)) for bits in arguments.bits
    ]
    results = race(entries(repeated([refined, *field], arguments.builds), arguments.recalls), arguments.runs)
    for theirs in (result for result in results if result.name == refined.name):
        cell = (result for result in results if (result.recall, result.mode) == (theirs.recall, theirs.mode))
        ours = fastest(result for result in cell if result.saved_bytes <= MOST_REFINE_BYTES * theirs.saved_bytes)
        yield _compared(data, ours, theirs, MOST_REFINE_TIME)


TABLES = {"build": build, "short": short, "refine": refine}


def main() -> None:
    parser = sets.parser(__doc__, ["glove", "minilm"])
    parser.add_argument("--python", type=Path, required=True, help="the Python that has the other release")
    parser.add_argument("--tables", choices=TABLES, nargs="+", default=list(TABLES))
    parser.add_argument("--build-bits", type=float, nargs="+", default=[1, 4], help="a dimension, for build")
    parser.add_argument("--short-bits", type=float, nargs="+", default=[1, 2], help="a dimension, for short")
    contenders.add_arguments(parser, bits=[4, 5, 6], recalls=[0.9, 0.95])
    arguments = parser.parse_args()
    tables: dict[str, list[dict[str, Any]]] = {table: [] for table in arguments.tables}
    with other_release(arguments.python) as other:
        print(f"faiss-lod {identity(THIS_RELEASE)} against {identity(other)}")
        for name in arguments.sets:
            data = sets.load(name, arguments)
            for table, rows in tables.items():
                rows += TABLES[table](data, other, arguments)
    report.save_json(arguments.out, "release", tables)
    report.conclude(tables)


if __name__ == "__main__":
    main()
