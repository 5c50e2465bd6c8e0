"""Finds the sources that cannot take their own rows."""

import asyncio
from contextlib import closing

from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.wire.requests import Describe, Description

_PATIENCE_S = 10.0


async def absent_sources(mesh: Mesh, patience_s: float) -> frozenset[str]:
    """Those that are not running, or do not answer."""

    async def is_absent(source: str) -> bool:
        if not mesh.may_be_up(source):
            return True
        with closing(mesh.client(source, only_sends=True)) as client:
            try:
                request = Describe(is_brief=True)
                await client.call(request, Description, (), min(patience_s, _PATIENCE_S))
            except NoAnswerError:
                return True
        return False

    answers = await asyncio.gather(*map(is_absent, mesh.sources))
    return frozenset(source for source, yes in zip(mesh.sources, answers, strict=True) if yes)
