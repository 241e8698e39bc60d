"""The Dask workers behind one index: the caller's, or local ones that we start and stop."""

from __future__ import annotations

import atexit
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import faiss
from distributed import Client, LocalCluster, get_worker
from distributed.utils import get_mp_context

from .._support.errors import BadState, BadType

T = TypeVar("T")

_ROSTER_SECONDS = 1.0  # a stale roster costs balance only, since Dask moves a lost worker's tasks


def _require_importable_main() -> None:
    """Most Dask releases restart a worker that dies on importing the main script, for ever. So try one process."""
    if not getattr(multiprocessing.current_process(), "_inheriting", False):
        trial = get_mp_context().Process(target=int, daemon=True)
        trial.start()
        trial.join()
        if trial.exitcode == 0:
            return
    raise BadState(
        "each local Dask worker imports the main script, which then fails or starts a cluster again; run it from a "
        'file and put the script\'s work under `if __name__ == "__main__":`, or pass a client'
    )


class Workers:
    def __init__(self, client: Client | None) -> None:
        if client is not None and (not isinstance(client, Client) or client.asynchronous):
            raise BadType(f"client is {client!r}; pass a distributed.Client that is not asynchronous, or None")
        self._owned = ExitStack()
        self.is_owned = client is None
        self.client: Any = self._start() if client is None else client
        self.require_running()
        self._roster: list[str] = []
        self._roster_time = -_ROSTER_SECONDS

    def _start(self) -> Client:
        _require_importable_main()
        with ExitStack() as stack:
            cluster = LocalCluster(
                host="127.0.0.1",
                dashboard_address=None,
                # Even with no dashboard, the scheduler would take port 8787 for its health pages.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                # Dask would count the shards' pages, which the system can drop at will, against a limit.
                memory_limit=0,
            )
            stack.callback(cluster.close)
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
            self._owned = stack.pop_all()
        atexit.register(self.close)
        return client

    def require_running(self) -> None:
        if self.client.status in ("closing", "closed"):
            raise BadState("client is closed; call faiss_lod.cluster.load again with an open one")

    def close(self) -> None:
        atexit.unregister(self.close)
        self._owned.close()

    def roster(self) -> list[str]:
        """The workers' addresses. A newcomer takes a lost worker's place, so that the others keep their shards."""
        if time.monotonic() - self._roster_time >= _ROSTER_SECONDS or not self._roster:
            present, known = set(self.client.nthreads()), self._roster
            newcomers = iter(sorted(present.difference(known)))
            places = [address if address in present else next(newcomers, None) for address in known]
            self._roster, self._roster_time = [*filter(None, places), *newcomers], time.monotonic()
        return self._roster

    def submit(self, work: Callable[..., Any], *args: Any, near: str | None = None) -> Any:
        place = {} if near is None else {"workers": [near], "allow_other_workers": True}
        # Bound, because Dask would search every argument for futures and rebuild its containers.
        return self.client.submit(partial(work, *args), pure=False, **place)

    def call(self, work: Callable[..., T], *args: Any) -> T:
        """Runs `work` on any worker. The client itself need not see the files."""
        return self.gather([self.submit(work, *args)])[0]

    def gather(self, futures: list[Any]) -> list[Any]:
        """Every result, or an error."""
        try:
            return self.client.gather(futures)
        finally:
            for future in futures:
                future.release()


@contextmanager
def worker_threads(count: int | None = None) -> Iterator[None]:
    """Gives a task this many threads, or all its worker's. OpenMP keeps the number for each thread, and
    the next task in this one may be someone else's."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count or get_worker().state.nthreads)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)
