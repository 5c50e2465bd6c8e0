"""Replaces readings that a source has already spread."""

import asyncio
from collections.abc import Sequence
from contextlib import closing

from anyk.common import limits
from anyk.common.data.samples import Samples
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client, RefusedError
from anyk.common.wire.requests import Describe, Description, Replace, Replaced, Seal, SourceState
from anyk.node.protocol.schemes import find_scheme

_POLL_S, _PATIENCE_S = 0.2, 600.0


async def update_readings(
    mesh: Mesh, source: str, first: int, data: Sequence[bytes], *, wait: bool = False
) -> None:
    """Gives new data to the readings numbered from `first`. Safe to repeat after a failure."""
    scheme = mesh.config.mesh.scheme
    if not find_scheme(scheme).updates_in_place:
        raise InputError(f"scheme {scheme} does not update readings; ltcds1 and ltcds2 do")
    if not mesh.member(source).source:
        raise InputError(f"node {source} is not a source; `anyk status` shows which are")
    if max(map(len, data), default=0) > (limit := mesh.config.mesh.reading_bytes):
        raise InputError(f"a reading is over the limit of {limit:,} bytes")
    done, version = 0, 0
    with closing(mesh.client(source, only_sends=True)) as client:
        state = await _state(client, Seal())
        if not 0 <= first <= state.readings_acknowledged - len(data):
            raise InputError(
                f"node {source} has {state.readings_acknowledged:,} readings, numbered from 0, so "
                f"it cannot update {len(data):,} from number {first:,}"
            )
        try:
            async with asyncio.timeout(None) as deadline:
                while done < len(data):
                    deadline.reschedule(asyncio.get_running_loop().time() + _PATIENCE_S)
                    rest = Samples(list(data[done:]))
                    batch = rest.data[: rest.count_within(limits.UNPACKED_BYTES)]
                    answer = await _replace(client, Replace(first + done, batch, version))
                    done, version = done + answer.count, 0 if answer.count else answer.version
                while wait and data:
                    if (
                        await _state(client, Describe(is_brief=True))
                    ).first_pending_reading >= first + done:
                        break
                    await asyncio.sleep(_POLL_S)
        except (AnykError, TimeoutError) as error:
            cause = str(error) or f"node {source} makes no progress in spreading"
            raise AnykError(
                f"{cause}; it has taken {done:,} of the {len(data):,} updates"
            ) from None


async def _replace(client: Client, request: Replace) -> Replaced:
    while True:
        try:
            return await client.call(request, Replaced)
        except RefusedError as error:
            if not error.refusal.temporary:
                raise
        await asyncio.sleep(_POLL_S)


async def _state(client: Client, request: Seal | Describe) -> SourceState:
    if (state := (await client.call(request, Description)).source) is None:
        raise InputError(f"node {client.node} is not a source")
    return state
