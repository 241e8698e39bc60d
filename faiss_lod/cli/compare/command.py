"""The steps of a comparison, in order."""

import argparse
import math
from pathlib import Path

import faiss

import faiss_lod

from ..._vectorfiles import VectorFile
from ..errors import CommandError, UsageError
from ..files import READING_FLAGS, open_named
from ..output import progress, show, show_json, stage
from ..plan import Plan, make_plan, training_size
from ..truth import Truth
from . import plot
from .contenders import build_contenders
from .measure import measure
from .report import Comparison, Entry, as_json, as_lines
from .workload import load_workload

# How many times k the second recall figure looks at: a usual depth for re-ranking.
_DEPTH = 10


def run(arguments: argparse.Namespace) -> None:
    kernel = faiss_lod.kernel()
    if arguments.plot is not None:
        plot.check(Path(arguments.plot))
    with stage("Reading the vectors"):
        work = load_workload(_open(arguments), arguments.queries, arguments.metric, arguments.max_vectors)
    count, d = work.database.shape
    plan = make_plan(count, d, work.metric, arguments.bits, arguments.nlist, arguments.nprobe)
    k = arguments.k
    if k > count:
        raise CommandError(f"-k {k} is more than the {count} vectors in the database; lower it")
    depth = min(_DEPTH * k, count)

    with stage("Searching exactly"):
        truth = Truth(work.database, work.queries, k, work.metric)
    training = work.sample(training_size(count, d, plan.nlist))
    contenders = build_contenders(plan, training, work.database)
    probes = [plan.nprobe] if arguments.plot is None else _sweep(plan)
    points = {}
    with progress("Measuring", len(probes), "settings") as bar:
        for nprobe in probes:
            points[nprobe] = measure(contenders, truth, nprobe, depth, brief=nprobe != plan.nprobe)
            bar.update()

    entries = [
        Entry(contender, points[plan.nprobe][i], [points[nprobe][i] for nprobe in probes])
        for i, contender in enumerate(contenders)
    ]
    comparison = Comparison(work, plan, k, depth, kernel, faiss.omp_get_max_threads(), entries)
    # The table comes first, so that a plot that cannot be saved does not lose it.
    if arguments.json:
        show_json(as_json(comparison))
    else:
        show(as_lines(comparison))
    if arguments.plot is not None:
        plot.draw(comparison, Path(arguments.plot))


def _open(arguments: argparse.Namespace) -> VectorFile | None:
    if arguments.vectors is not None:
        return open_named(arguments.vectors, arguments)
    for flag in READING_FLAGS:
        if getattr(arguments, flag) is not None:
            raise UsageError(f"--{flag} describes a file; pass VECTORS too")
    return None


def _sweep(plan: Plan) -> list[int]:
    """From a sixteenth of the table's nprobe to twice it."""
    return sorted({min(math.ceil(plan.nprobe * 2.0**step), plan.nlist) for step in range(-4, 2)})
