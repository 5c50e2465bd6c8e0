"""Runs the collector daemon's jobs side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any

Job = Coroutine[Any, Any, object]


async def until_first_ends(*jobs: Job) -> None:
    """Cancels the others, and raises its error as it is, where a TaskGroup would wrap it."""
    tasks = list(map(asyncio.create_task, jobs))
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in ended:
        task.result()
