"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import operator
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from anyk.common.errors import AnykError, InputError

T = TypeVar("T")

_CONNECT_S = 15


def run_all(
    jobs: Sequence[Callable[[], T]], workers: int | None = None, scheduler: str | None = None
) -> Iterator[T]:
    """The results, in the order of the jobs. Jobs must pickle."""
    if scheduler:
        return _on_dask(jobs, scheduler)
    workers = min(workers or len(os.sched_getaffinity(0)), len(jobs))
    return _on_processes(jobs, workers) if workers > 1 else map(operator.call, jobs)


def _on_processes(jobs: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _leave_interrupts_to_the_parent) as pool:
        try:
            yield from pool.map(operator.call, jobs)
        except BrokenProcessPool:
            raise AnykError("a worker died, perhaps for lack of memory; lower --jobs") from None
        except BaseException:
            # Shutting down would wait for the jobs in hand, which can take hours.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_dask(jobs: Sequence[Callable[[], T]], scheduler: str) -> Iterator[T]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'anyk[dask]'") from None
    connect: Any = distributed.Client
    try:
        client = connect(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError):
        raise AnykError(f"no Dask scheduler answers at {scheduler}; check the address") from None
    with client:
        for future in client.map(operator.call, jobs, pure=False):
            yield future.result()
