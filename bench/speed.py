"""Recall against speed, with float32 re-ranking: us, FastScan, RaBitQ, ScaNN and exact search.

Every index gets the same sweep of nlist, nprobe and re-ranking depth. The sweep runs on the tuning
queries; the settings that win there are then timed, interleaved, on the reported ones.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import faiss
import numpy as np

import faiss_lod

from . import report, sets
from .peers import FaissPeer, ScannPeer, stock_codes
from .timing import interleaved, threads

OURS = "faiss-lod"
DEPTHS = (15, 25, 40, 64, 100, 200, 400)
TARGETS = (0.9, 0.95)
LADDER = (0.7, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.975)  # one timed setting for each of these
MODES = ("batch", "single", "batch, all threads", "single, all threads")


class Setting(NamedTuple):
    peer: Any
    nprobe: int
    depth: int
    recall: float
    seconds: float


def contenders(data: sets.DataSet, codebooks: int) -> Iterator[Any]:
    is_unit = np.ptp(np.linalg.norm(data.xb[:1000], axis=1)) < 0.01
    lists: dict[Any, Any] = {}
    scann_options = [(threshold * (100 / data.d) ** 0.5, is_unit) for threshold in (0.1, 0.2, 0.3)]
    for nlist in (data.nlist, 4 * data.nlist):
        yield FaissPeer(OURS, f"IVF{nlist},LODMSQ{codebooks}x4", data.xb)
        for kind in ("fs", "fsr"):
            yield FaissPeer(
                f"FastScan {kind}", stock_codes(data.d, nlist, codebooks, f"x4{kind}"), data.xb, lists=lists
            )
        yield FaissPeer("RaBitQ", f"IVF{nlist},RaBitQfs", data.xb, lists=lists)
        if not is_unit:
            yield FaissPeer(
                f"{OURS}, xq_train", f"IVF{nlist},LODMSQ{codebooks}x4", data.xb, xq_train=data.tuning.xq[500:]
            )
        built = [ScannPeer(data.xb, nlist, codebooks, *options, reranks=True) for options in scann_options]
        # ScaNN's own setting is chosen once, by the recall of its codes.
        tuning = sets.Queries(data.xb, data.tuning.xq[:500])
        recalls = [tuning.recall(peer.searches(nlist // 10 + 1, 20)[0](tuning.xq)) for peer in built]
        scann_options = [scann_options[int(np.argmax(recalls))]]
        yield built[int(np.argmax(recalls))]


def sweep(peer: Any, tuning: sets.Queries) -> Iterator[Setting]:
    """For each depth, raises nprobe until recall stops rising or a faster setting has done better."""
    done: list[Setting] = []
    for depth in reversed(DEPTHS):
        recalls = []
        for nprobe in np.unique(np.geomspace(1, peer.nlist, int(np.log(peer.nlist) / np.log(1.3))).round()):
            search = peer.searches(int(nprobe), depth)[0]
            start = time.perf_counter()
            found = search(tuning.xq)
            setting = Setting(peer, int(nprobe), depth, 0, time.perf_counter() - start)
            recalls.append(tuning.recall(found))
            done.append(setting._replace(recall=recalls[-1]))
            yield done[-1]
            is_flat = len(recalls) > 3 and recalls[-1] > 0.5 and recalls[-1] - recalls[-3] < 0.004
            is_beaten = any(s.recall > recalls[-1] + 0.03 and s.seconds < setting.seconds / 2 for s in done)
            if is_flat or is_beaten or recalls[-1] > LADDER[-1]:
                break


def fastest(settings: list[Setting], count: int) -> list[Setting]:
    """That many for each rung of the ladder, each with the least nprobe that reaches it."""
    chosen = [max(settings, key=lambda s: s.recall)]
    for rung in LADDER:
        reaching = {(s.peer, s.depth): s for s in sorted(settings, key=lambda s: -s.nprobe) if s.recall >= rung}
        chosen += sorted(reaching.values(), key=lambda s: s.seconds)[:count]
    return list(dict.fromkeys(chosen))


def winners(settings: list[Setting], xq: np.ndarray) -> list[Setting]:
    """The sweep times a setting only once, so its best few are timed again, in turns."""
    runs = {s: (s.peer.searches(s.nprobe, s.depth)[0], xq) for s in fastest(settings, 4)}
    with threads(1):
        return fastest([s._replace(seconds=t.low * len(xq) / 1e6) for s, t in interleaved(runs, 3).items()], 1)


def measure(data: sets.DataSet, codebooks: int, rounds: int) -> list[dict[str, Any]]:
    tuning, xq = sets.Queries(data.xb, data.tuning.xq[:500]), data.reported.xq
    swept: dict[str, list[Setting]] = {}
    for peer in contenders(data, codebooks):
        with threads(1):
            swept.setdefault(peer.name, []).extend(sweep(peer, tuning))
    exact = faiss.IndexFlatIP(data.d)
    exact.add(data.xb)
    points = [{"index": "exact", "recall": 1.0}]
    runs = [(lambda q: exact.search(q, sets.K), lambda q: [exact.search(row, sets.K) for row in q[:, None]], 0.005)]
    for setting in (setting for settings in swept.values() for setting in winners(settings, tuning.xq)):
        batch, singly = setting.peer.searches(setting.nprobe, setting.depth)
        described = {"built": setting.peer.factory, "nprobe": setting.nprobe, "depth": setting.depth}
        points.append({"index": setting.peer.name, **described, "recall": data.reported.recall(batch(xq))})
        runs.append((batch, singly, setting.seconds / len(tuning.xq)))
    for mode in MODES:
        # Slow settings get fewer queries, but a batch stays large enough to be grouped by list.
        is_single, chosen = mode.startswith("single"), {}
        for number, (batch, singly, seconds) in enumerate(runs):
            count = np.clip(0.008 / seconds, 4, 200) if is_single else np.clip(0.15 / seconds, 200, len(xq))
            chosen[number] = singly if is_single else batch, xq[: int(count)]
        with threads(os.cpu_count() or 1 if "all" in mode else 1):
            for number, timing in interleaved(chosen, rounds).items():
                points[number][mode] = timing._asdict()
    return points


def frontier(points: list[dict[str, Any]], name: str, mode: str) -> list[dict[str, Any]]:
    best: list[dict[str, Any]] = []
    for point in sorted((p for p in points if p["index"] == name), key=lambda p: -p["recall"]):
        if not best or point[mode]["median"] < best[-1][mode]["median"]:
            best.append(point)
    return best[::-1]


def time_at(points: list[dict[str, Any]], name: str, mode: str, target: float) -> float | None:
    """Microseconds a query at this recall, interpolated between the settings on either side."""
    line = frontier(points, name, mode)
    recalls, times = [p["recall"] for p in line], np.log([p[mode]["median"] for p in line])
    return float(np.exp(np.interp(target, recalls, times))) if recalls[-1] >= target else None


def summary(results: dict[str, list[dict[str, Any]]], mode: str) -> Iterator[dict[str, Any]]:
    for name, points in results.items():
        for target in TARGETS:
            times = {index: time_at(points, index, mode, target) for index in dict.fromkeys(p["index"] for p in points)}
            best_peer = min(t for index, t in times.items() if t and not index.startswith(OURS))
            yield {"set": name, "recall": target, **times, "lead": times[OURS] and best_peer / times[OURS]}


def plot(results: dict[str, list[dict[str, Any]]], modes: tuple[str, ...], arguments: Any, name: str) -> None:
    is_wide = len(modes) == 1
    drawing, grid = report.figure(*((1, len(results)) if is_wide else (len(results), len(modes))))
    panels = ((set_name, points, mode) for set_name, points in results.items() for mode in modes)
    indexes = dict.fromkeys(p["index"] for points in results.values() for p in points[1:])
    colours = {index: f"C{number}" for number, index in enumerate(indexes)}
    for axes, (set_name, points, mode) in zip(grid.flat, panels, strict=True):
        for index in dict.fromkeys(p["index"] for p in points[1:]):
            line = frontier(points, index, mode)
            recalls, rates = [p["recall"] for p in line], {q: [1e6 / p[mode][q] for p in line] for q in line[0][mode]}
            width = 2.5 if index == OURS else 1.2
            axes.plot(recalls, rates["median"], ".-", label=index, color=colours[index], linewidth=width)
            axes.fill_between(recalls, rates["high"], rates["low"], color=colours[index], alpha=0.2, linewidth=0)
        axes.plot(1, 1e6 / points[0][mode]["median"], "k*", label="exact")
        axes.set(title=f"{set_name}: {mode}", xlabel="recall 10@10", ylabel="queries a second", yscale="log")
        axes.set_xlim(0.75, 1.01)
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
        axes.yaxis.set_major_formatter("{x:,.0f}")
    report.save_figure(drawing, arguments.out, name, legend_columns=4)


def main() -> None:
    parser = sets.parser(__doc__, ["glove", "minilm", "glove-raw", "gpt2"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--resume", action="store_true", help="keep the sets that an earlier run left in --out")
    arguments = parser.parse_args()
    results = json.loads((arguments.out / "speed.json").read_text())["microseconds"] if arguments.resume else {}
    for name in arguments.sets:
        data = sets.load(name, arguments.data)
        if data.name in results:
            continue
        results[data.name] = measure(data, min(data.d // 2, 96), arguments.rounds)
        report.save_json(arguments.out, "speed", {"kernel": faiss_lod.kernel(), "microseconds": results})
        report.print_table(list(summary({data.name: results[data.name]}, "batch")))
    for mode in MODES:
        print(f"µs a query: {mode}")
        report.print_table(list(summary(results, mode)))
    plot(results, MODES[:2], arguments, "speed")
    plot(results, MODES[2:], arguments, "speed-threads")
    plot(dict(list(results.items())[:2]), MODES[:1], arguments, "headline")


if __name__ == "__main__":
    main()
