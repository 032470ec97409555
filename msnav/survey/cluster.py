"""Dask for the survey commands: threads on this machine, or the workers of a scheduler."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from msnav.errors import InputError

log = logging.getLogger("msnav.cluster")

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Progress = Callable[[float], None]

MOST_THREADS = 8  # each holds a tile in memory
_CONNECT_S = 10
_WAIT_FOR_WORKER_S = 60


def local_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


def require_shared(*paths: Path) -> None:
    """For a task to call before it uses files of the command's."""
    for path in paths:
        if not os.access(path, os.R_OK):
            raise InputError(
                f"A Dask worker cannot read {path}. Put the inputs and --out on a file system that all "
                "workers share, under the same paths and the same user."
            )


class Pool:
    """Runs tasks that can be repeated safely. On a cluster they must be importable, and paths shared."""

    def __init__(self, client: Any = None) -> None:
        self._client = client

    def map(
        self, task: Callable[[Item], Outcome], items: Iterable[Item], progress: Progress = lambda share: None
    ) -> list[Outcome]:
        """The outcomes in the order of the items, wherever and in whichever order they ran."""
        calls = [partial(task, item) for item in items]
        if not calls:
            return []
        return (
            self._on_threads(calls, progress) if self._client is None else self._on_cluster(calls, progress)
        )

    @staticmethod
    def _on_threads(calls: list[Any], progress: Progress) -> list[Any]:
        from concurrent.futures import ThreadPoolExecutor

        import dask.threaded
        from dask.callbacks import Callback

        def finished(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            progress(len(state["finished"]) / len(calls))

        graph = {("task", number): (call,) for number, call in enumerate(calls)}
        # A pool of our own, so that running tasks have ended by the time an error or Ctrl-C leaves here.
        with ThreadPoolExecutor(local_threads()) as threads, Callback(posttask=finished):
            return list(dask.threaded.get(graph, list(graph), pool=threads))

    def _on_cluster(self, calls: list[Any], progress: Progress) -> list[Any]:
        from distributed import as_completed

        client, outcomes = self._client, {}
        with _explained(client):
            futures = [client.submit(call, pure=False) for call in calls]
            numbers = {future.key: number for number, future in enumerate(futures)}
            try:
                for future in as_completed(futures, loop=client.loop):
                    outcomes[numbers[future.key]] = future.result()
                    progress(len(outcomes) / len(calls))
            finally:
                if client.status == "running":
                    client.cancel(futures)
        return [outcomes[number] for number in range(len(calls))]


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    """Turn the faults of a cluster into messages."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise InputError(
            "Several Dask workers died on the same task. Give them more memory, and run again."
        ) from None
    except ModuleNotFoundError as error:
        raise InputError(f"A Dask worker lacks {error.name}. Install msnav on every worker.") from None
    except Exception:  # which one depends on the moment, and on Dask's version
        if client.status == "running":
            raise
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it closes with a traceback
        raise InputError(
            "The connection to the Dask scheduler was lost. Start the scheduler anew, and run again."
        ) from None


@contextmanager
def open_pool(scheduler: str | None = None) -> Iterator[Pool]:
    """Without an address, tasks run on threads of this process and no socket is opened."""
    if scheduler is None:
        yield Pool()
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({error}). "
            "Give its address as tcp://HOST:PORT, or leave the option out to run on this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER_S)
        except (TimeoutError, OSError):
            raise InputError(f"The scheduler has no worker. Start one: dask worker {scheduler}") from None
        log.info("Running on %d Dask workers.", len(client.nthreads()))
        yield Pool(client)
