"""The client's side of a build or an append: plan the shards, keep those already saved, and run the rest."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import numpy as np
from distributed import as_completed

from .._faiss.hooks.factory import index_factory
from .._faiss.wrappers import innermost
from .._support.errors import BadArgument, BadFile
from .._support.progress import progress
from .._training.trainer import SAMPLE_VECTORS
from . import _directory as directory
from . import _encoding as encoding
from ._directory import Manifest, Shard
from ._inputs import Vectors, digest, draw
from ._workers import Workers

SHARD_BYTES = 256 << 20  # a worker holds about three times this while it assembles one
SAMPLE_BYTES = 256 << 20
FEWEST_TO_SPLIT = 10_000  # vectors in a shard that exists only to occupy a worker


def _task(work: Callable[..., Any], *args: Any) -> Any:
    return dask.delayed(partial(work, *args), name=work.__name__, pure=False)


@dataclass(frozen=True)
class Run:
    workers: Workers
    folder: Path
    vectors: Vectors
    shard_size: int | None
    verbose: bool

    def __post_init__(self) -> None:
        for note in self.vectors.notes if self.verbose else ():
            print(f"Note: {note}", file=sys.stderr)

    def build(self, factory_string: str, metric: int, queries: np.ndarray | None) -> Manifest:
        queries_digest = None if queries is None else digest(iter([(0, queries)]))
        trained = Shard(f"trained-{secrets.token_hex(4)}.index")
        fresh = self._extended(Manifest(factory_string, metric, self.vectors.d, queries_digest, trained, ()))
        base, unfinished = self.workers.call(directory.read_state, self.folder)
        plan = base or unfinished
        if plan is None or not any(shard.seal for shard in plan.shards):
            plan = fresh
        elif difference := self._difference(plan, fresh, 0):
            raise BadArgument(
                f"{self.folder} holds {'an index' if base else 'an unfinished build'} {difference}; pass the same "
                "arguments as then, or an empty directory"
            )
        return self._finish(base, plan, 0, queries)

    def append(self, known: Manifest) -> Manifest:
        if self.vectors.d != known.d:
            raise BadArgument(f"vectors has d={self.vectors.d}, but the index has d={known.d}; pass (n, {known.d})")
        base, plan = self.workers.call(directory.read_state, self.folder)
        if base is None or base.trained != known.trained:
            raise BadFile(f"{self.folder} no longer holds the index that was opened; load it again")
        fresh, kept = self._extended(base), len(base.shards)
        if plan is None or plan.shards[:kept] != base.shards or self._difference(plan, fresh, kept):
            plan = fresh  # an append that never finished was never part of the index
        return self._finish(base, plan, kept, None)

    def _extended(self, base: Manifest) -> Manifest:
        """`base` and shards for the vectors: by default few, equal, and as many for each worker."""
        count, mark = self.vectors.count, secrets.token_hex(4)
        if self.shard_size is not None or not count:
            edges = [*range(0, count, self.shard_size or 1), count]
        else:
            index = index_factory(base.d, base.factory_string, base.metric)
            core, workers = innermost(index), max(len(self.workers.roster()), 1)
            room = max(SHARD_BYTES, 4 * core.nlist * 8 * core.d)  # each file also holds the training
            shards = -(-count * index.sa_code_size() // room)
            shards = max(shards, min(-(-shards // workers) * workers, count // FEWEST_TO_SPLIT))
            edges = [count * number // shards for number in range(shards + 1)]
        bounds = pairwise(base.ntotal + edge for edge in edges)
        added = (Shard(f"shard-{first:012}-{mark}.index", first, stop - first) for first, stop in bounds)
        return replace(base, shards=(*base.shards, *added))

    def _rows(self, plan: Manifest, shard: Shard) -> tuple[int, int]:
        """Where a shard lies in the vectors, which are the last rows of the plan."""
        origin = plan.ntotal - self.vectors.count
        return shard.first - origin, shard.stop - origin

    def _difference(self, earlier: Manifest, fresh: Manifest, kept: int) -> str | None:
        """How an earlier run differs from this one, past the first `kept` shards. The vectors themselves are
        compared, as neither a file's date nor a Dask array's name says whether they have changed."""
        for name in ("factory_string", "metric", "d", "ntotal"):
            if getattr(earlier, name) != getattr(fresh, name):
                return f"with {name}={getattr(earlier, name)!r}, not {getattr(fresh, name)!r}"
        if earlier.queries_digest != fresh.queries_digest:
            return "with another xq_train"
        if self.shard_size and [s.first for s in earlier.shards] != [s.first for s in fresh.shards]:
            return f"with shard_size={earlier.shards[0].count}, not {self.shard_size}"
        saved = [shard for shard in earlier.shards[kept:] if shard.seal]
        digests = [_task(sum)(self.vectors.map(digest, *self._rows(earlier, shard))) for shard in saved]
        with (
            progress(self.verbose and bool(saved), "checking saved shards", len(saved), "shards") as advance,
            self._results([[task] for task in digests]) as results,
        ):
            for number, total in results:
                if total % 2**64 != (shard := saved[number]).digest:
                    return f"of other vectors: rows {shard.first} to {shard.stop - 1} have changed"
                advance(1)
        return None

    def _finish(self, base: Manifest | None, plan: Manifest, kept: int, queries: np.ndarray | None) -> Manifest:
        saved = [shard for shard in plan.shards[kept:] if shard.seal]
        checks = self.workers.gather([self.workers.submit(directory.is_sound, self.folder, shard) for shard in saved])
        sound = {shard for shard, is_sound in zip(saved, checks, strict=True) if is_sound}
        wanted = [shard for shard in plan.shards[kept:] if shard not in sound]
        if plan == base and not wanted:
            return plan
        self.workers.call(directory.begin, self.folder, base, plan)
        if not plan.trained.seal:
            plan = replace(plan, trained=self._train(plan, queries))
        made = self._encode(plan, wanted)
        plan = replace(plan, shards=tuple(made.get(shard.name, shard) for shard in plan.shards))
        self.workers.call(directory.commit, self.folder, plan)
        return plan

    def _train(self, plan: Manifest, queries: np.ndarray | None) -> Shard:
        core, count = innermost(index_factory(plan.d, plan.factory_string, plan.metric)), self.vectors.count
        useful = max(core.nlist * core.cp.max_points_per_centroid, SAMPLE_VECTORS)
        size = min(count, useful, max(SAMPLE_BYTES // (4 * plan.d), 40 * core.nlist))
        sample = self.vectors.map(draw, 0, count, count, size)
        tasks = [_task(encoding.train, self.folder, plan, queries)(*sample), *(_task(len)(part) for part in sample)]
        trained = plan.trained
        with (
            progress(self.verbose, "sampling and training", size + 1, "vectors") as advance,
            self._results([tasks]) as results,
        ):
            for _, result in results:
                trained = result if isinstance(result, Shard) else trained
                advance(1 if isinstance(result, Shard) else result)
        return trained

    def _encode(self, plan: Manifest, wanted: list[Shard]) -> dict[str, Shard]:
        jobs, made = [], {}
        for shard in wanted:
            pieces = self.vectors.map(encoding.encode, *self._rows(plan, shard), self.folder, plan.trained)
            assembly = _task(encoding.assemble, self.folder, plan.trained, shard)(*pieces)
            jobs.append([assembly, *(_task(encoding.count_encoded)(piece) for piece in pieces)])
        with (
            progress(self.verbose, "encoding", sum(shard.count for shard in wanted), "vectors") as advance,
            self._results(jobs) as results,
        ):
            for _, result in results:
                if isinstance(result, Shard):
                    made[result.name] = result
                else:
                    advance(result)
        return made

    def _results(self, jobs: list[list[Any]]) -> closing[Generator[tuple[int, Any]]]:
        return closing(_as_they_end(self.workers.client, jobs))


def _as_they_end(client: Any, jobs: list[list[Any]]) -> Generator[tuple[int, Any]]:
    """Each task's job number and result. Earlier jobs go first, so that shards are saved one by one, and
    their codes do not pile up. Closing the generator abandons what is left."""
    numbers: dict[Any, int] = {}
    try:
        for number, tasks in enumerate(jobs):
            numbers.update(dict.fromkeys(client.compute(tasks, priority=-number, optimize_graph=False), number))
        for future in as_completed(list(numbers), loop=client.loop):
            result = future.result()
            future.release()  # or Dask would redo it, should its worker die
            yield numbers[future], result
    finally:
        for future in numbers:
            future.release()
