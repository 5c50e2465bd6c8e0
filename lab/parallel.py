"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

import multiprocessing
import operator
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from anyk.common.errors import AnykError
from anyk.common.extras import require_extra

T = TypeVar("T")

# For a scheduler to answer, and for it to have a worker: long enough for Dask to restart one.
_PATIENCE_S = 15.0
_LOOK_EVERY_S = 0.5

Jobs = Sequence[Callable[[], Any]]
# Gives each job's index and result as soon as it is done. Jobs must pickle.
Run = Callable[[Jobs], Iterator[tuple[int, Any]]]


def run_all(
    jobs: Sequence[Callable[[], T]], workers: int | None = None, scheduler: str | None = None
) -> Iterator[T]:
    """The results, in the order of the jobs."""
    with pool(min(workers or _cores(), len(jobs)), scheduler) as run:
        finished, early = run(jobs), dict[int, T]()
        for index in range(len(jobs)):
            while index not in early:
                early.update([next(finished)])
            yield early.pop(index)


def pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Run]:
    if scheduler:
        return _on_dask(scheduler)
    workers = workers or _cores()
    return _on_processes(workers) if workers > 1 else nullcontext(_run_here)


def _cores() -> int:
    return len(os.sched_getaffinity(0))


def _run_here(jobs: Jobs) -> Iterator[tuple[int, Any]]:
    return ((index, job()) for index, job in enumerate(jobs))


@contextmanager
def _on_processes(count: int) -> Iterator[Run]:
    def run(jobs: Jobs) -> Iterator[tuple[int, Any]]:
        indices = {workers.submit(job): index for index, job in enumerate(jobs)}
        return ((indices.pop(each), each.result()) for each in as_completed(indices))

    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, _follow_parent) as workers:
        try:
            yield run
        except BrokenProcessPool:
            raise AnykError("a worker died, perhaps for lack of memory; lower --jobs") from None
        except BaseException:
            # Shutting down would wait for the jobs in hand, which can take hours.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _follow_parent() -> None:
    """A worker leaves interrupts to its parent, and ends if that is killed."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _on_dask(scheduler: str) -> Iterator[Run]:
    require_extra("distributed", "dask", "--scheduler")
    import distributed

    connect: Any = distributed.Client
    try:
        client = connect(scheduler, timeout=_PATIENCE_S)
    except (OSError, ValueError):
        raise AnykError(f"no Dask scheduler answers at {scheduler}; check the address") from None
    with client:
        try:
            yield partial(_run_on_dask, client, scheduler)
        except distributed.KilledWorker:
            raise AnykError("a job keeps killing its Dask worker; give those more memory") from None
        except CancelledError:
            raise _scheduler_gone(scheduler) from None


def _run_on_dask(client: Any, scheduler: str, jobs: Jobs) -> Iterator[tuple[int, Any]]:
    indices = {each: at for at, each in enumerate(client.map(operator.call, jobs, pure=False))}
    finished: SimpleQueue[Any] = SimpleQueue()
    for future in indices:
        future.add_done_callback(finished.put)
    worker_seen_at = time.monotonic()
    while indices:
        try:
            future = finished.get(timeout=_LOOK_EVERY_S)
            result = future.result(timeout=_PATIENCE_S)
        except Empty:
            pass
        except TimeoutError:
            if future.status == "error":
                raise
            # The result was lost with its worker, and Dask will make it again.
            finished.put(future)
        else:
            # Dropping the future keeps Dask from making the result again if its worker dies.
            yield indices.pop(future), result
            worker_seen_at = time.monotonic()
            continue
        if _has_workers(client, scheduler):
            worker_seen_at = time.monotonic()
        elif time.monotonic() - worker_seen_at > _PATIENCE_S:
            raise AnykError(
                f"the Dask scheduler at {scheduler} has no workers; "
                f"start one with `dask worker {scheduler}`"
            )


def _has_workers(client: Any, scheduler: str) -> bool:
    try:
        if client.status == "running":
            return bool(client.nthreads())
    except OSError:
        pass
    raise _scheduler_gone(scheduler)


def _scheduler_gone(scheduler: str) -> AnykError:
    return AnykError(f"the Dask scheduler at {scheduler} no longer answers; start it again")
