"""Has a mesh compact now, and waits until the space is back."""

import asyncio
from contextlib import closing
from dataclasses import dataclass, field
from random import Random
from statistics import median

from anyk.client.status import describe_all
from anyk.common.backoff import waits
from anyk.common.errors import AnykError, InputError
from anyk.common.limits import MIB
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.wire.requests import Compact, Compacting

_FIRST_POLL_S, _LAST_POLL_S = 0.1, 1.0
_PATIENCE_S = 120.0
_CONNECTIONS = 128
# Relays queue a copy of each segment for each child, so only this much is to be under way at once.
_UNDER_WAY_BYTES = 12 * MIB
# About the most that one source has under way.
_SOURCE_BYTES = 2 * MIB
# For the last settlements to reach every node.
_SETTLING_S = 1.0


@dataclass
class Compacted:
    """What came of a compaction."""

    bytes_before: int = 0
    bytes_after: int = 0
    # Segments that missed some node. What they hold is kept twice for now.
    segments_unsettled: int = 0
    # Why a node did not finish, by node.
    troubles: dict[str, str] = field(default_factory=dict)


async def compact(mesh: Mesh, rng: Random, on_progress: OnProgress = ignore_progress) -> Compacted:
    """Covers the readings that are spread. Safe to interrupt, and to repeat."""
    parameters = mesh.config.mesh
    if parameters.compact_after_s is None:
        raise InputError("this mesh was made without compaction (compact_after_s)")
    if not (answers := await describe_all(mesh)):
        raise AnykError("no node is running; start them with `anyk up`")
    result, turns, done = Compacted(), asyncio.Semaphore(_CONNECTIONS), 0

    async def see_through(node: str, order: Compact) -> Compacting | None:
        nonlocal done
        clock, state, blocked_since = asyncio.get_running_loop().time, None, None
        try:
            for wait_s in waits(_FIRST_POLL_S, _LAST_POLL_S):
                async with turns:
                    with closing(mesh.client(node)) as client:
                        state = await client.call(order, Compacting, patience_s=_PATIENCE_S)
                if state.is_done:
                    break
                blocked_since = (blocked_since or clock()) if state.obstacle else None
                if blocked_since and clock() - blocked_since > 2 * parameters.lost_after_s:
                    raise AnykError(f"its segments do not spread: {state.obstacle}")
                await asyncio.sleep(wait_s)
        except AnykError as error:
            result.troubles[node] = str(error)
        on_progress(done := done + 1, 2 * len(answers))
        return state

    token = rng.getrandbits(60)
    sources = [node for node in answers if answers[node].source]
    done = len(answers) - len(sources)
    data_bytes = median(each.store_bytes for each in answers.values()) * parameters.any
    each_bytes = min(1 + data_bytes / max(1, len(sources)), _SOURCE_BYTES)
    working = asyncio.Semaphore(int(_UNDER_WAY_BYTES / each_bytes))

    async def make_segments(source: str) -> None:
        async with working:
            await see_through(source, Compact(token, "segments"))
        if source in result.troubles:
            # The others probably share it, and are not to wait it out one after another.
            for _ in sources:
                working.release()

    await asyncio.gather(*map(make_segments, sources))
    await asyncio.sleep(_SETTLING_S)
    states = await asyncio.gather(*(see_through(n, Compact(token, "sweep")) for n in answers))
    for answer, state in zip(answers.values(), states, strict=True):
        result.bytes_before += answer.store_bytes
        result.bytes_after += (state or answer).store_bytes
        result.segments_unsettled += state.segments_unsettled if state else 0
    return result
