"""Runs a collection for the API, and turns it into an iterator.

A collection has one task from start to end, and waits there until each batch is used up. So memory
stays flat, and however an iterator is left, cancelling that task closes everything in order.
"""

import asyncio
import sys
import threading
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from concurrent.futures import Future
from contextlib import aclosing, closing, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from anyk._wording import in_python_terms
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Collecting, Origin, collect_into, read_archive
from anyk.collector.decode.report import Report
from anyk.collector.query.filter import Filter
from anyk.common.data.packets import Reading
from anyk.common.errors import IncompleteError
from anyk.common.net.mesh import Mesh

OnBatch = Callable[[list[Reading]], Awaitable[None]]
Run = Callable[[OnBatch], Coroutine[Any, Any, Report]]


@in_python_terms
async def run_collection(
    mesh: Mesh, origin: Origin, wanted: Filter, archive: Path | None, on_batch: OnBatch
) -> Report:
    if archive is None:
        collecting = Collecting(mesh, origin, wanted)
        async with aclosing(collecting.batches()) as batches:
            async for batch in batches:
                await on_batch(batch)
        return collecting.report
    with closing(Archive(archive, mesh, only_reads=not (origin.via or origin.disks))) as kept:
        report = await collect_into(kept, mesh, origin, wanted=wanted)
        for batch in read_archive(kept, wanted, report):
            await on_batch(batch)
    return report


async def stream(run: Run) -> AsyncGenerator[Reading]:
    batches: asyncio.Queue[list[Reading] | None] = asyncio.Queue()

    async def offer(batch: list[Reading]) -> None:
        batches.put_nowait(batch)
        await batches.join()

    task = asyncio.create_task(run(offer))
    task.add_done_callback(lambda _: batches.put_nowait(None))
    try:
        while (batch := await batches.get()) is not None:
            for reading in batch:
                yield reading
            batches.task_done()
        _require_complete(task.result())
    finally:
        if task.cancel():
            await asyncio.wait([task])


def blocking_stream(
    run: Run, new_runner: Callable[[], asyncio.Runner], *, pauses: bool
) -> Generator[Reading]:
    """The loop has a thread, where it goes on serving the nodes' replies to a slow reader.

    With `pauses` it stands still meanwhile, as virtual time must.
    """
    batches: SimpleQueue[list[Reading] | None] = SimpleQueue()
    started: Future[asyncio.Task[Report]] = Future()
    used, used_if_paused = asyncio.Semaphore(0), threading.Semaphore(0)

    async def offer(batch: list[Reading]) -> None:
        batches.put(batch)
        if pauses:
            used_if_paused.acquire()
        await used.acquire()

    async def supervise() -> None:
        started.set_result(task := asyncio.create_task(run(offer)))
        await asyncio.wait([task])

    def serve() -> None:
        try:
            with new_runner() as runner:
                runner.run(supervise())
        except Exception as error:
            started.set_exception(error)
        finally:
            batches.put(None)

    def wake(action: Callable[[], object]) -> None:
        with suppress(RuntimeError):  # It has ended meanwhile, and its loop is closed.
            started.result().get_loop().call_soon_threadsafe(action)
        used_if_paused.release()

    # A daemon, so that an iterator that is left open does not keep the program from ending.
    thread = threading.Thread(target=serve, name="anyk stream", daemon=True)
    try:
        thread.start()
        while (batch := batches.get()) is not None:
            yield from batch
            wake(used.release)
    finally:
        if thread.is_alive() and not sys.is_finalizing():
            wake(started.result().cancel)
            # The garbage collector may close an iterator on any thread.
            if thread is not threading.current_thread():
                thread.join()
    _require_complete(started.result().result())


def _require_complete(report: Report) -> None:
    if not report.is_complete:
        raise IncompleteError("readings are missing, or may be", report.as_json())
