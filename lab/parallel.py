"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import operator
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from anyk.common.errors import AnykError
from anyk.common.extras import require_extra

T = TypeVar("T")

_CONNECT_S = 15


# Gives the results, in the order of the jobs. Jobs must pickle.
Run = Callable[[Sequence[Callable[[], Any]]], Iterator[Any]]


def run_all(
    jobs: Sequence[Callable[[], T]], workers: int | None = None, scheduler: str | None = None
) -> Iterator[T]:
    with pool(min(workers or _cores(), len(jobs)), scheduler) as run:
        yield from run(jobs)


def pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Run]:
    if scheduler:
        return _on_dask(scheduler)
    workers = workers or _cores()
    return _on_processes(workers) if workers > 1 else nullcontext(partial(map, operator.call))


def _cores() -> int:
    return len(os.sched_getaffinity(0))


@contextmanager
def _on_processes(count: int) -> Iterator[Run]:
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    # Workers leave interrupts to the parent.
    with ProcessPoolExecutor(
        count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as workers:
        try:
            yield partial(workers.map, operator.call)
        except BrokenProcessPool:
            raise AnykError("a worker died, perhaps for lack of memory; lower --jobs") from None
        except BaseException:
            # Shutting down would wait for the jobs in hand, which can take hours.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


@contextmanager
def _on_dask(scheduler: str) -> Iterator[Run]:
    require_extra("distributed", "dask", "--scheduler")
    import distributed

    connect: Any = distributed.Client
    try:
        client = connect(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError):
        raise AnykError(f"no Dask scheduler answers at {scheduler}; check the address") from None
    with client:
        yield lambda jobs: (each.result() for each in client.map(operator.call, jobs, pure=False))
