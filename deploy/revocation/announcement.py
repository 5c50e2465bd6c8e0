"""Tells the nodes of all revocations, and sees which of them confirm."""

import asyncio
from contextlib import closing
from dataclasses import dataclass, field

from anyk.common.config.amendment import Amendment
from anyk.common.errors import AnykError
from anyk.common.keys import Identity
from anyk.common.net.connections import Connections
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.wire.requests import Amend, Describe, Description, Done, Order, Revoke

_PATIENCE_S, _ENDORSEMENT_S = 5.0, 30.0
_BRIEFLY = Describe(is_brief=True)


@dataclass
class Announced:
    """What came of telling the nodes."""

    # They hear from their neighbours when they link.
    unconfirmed: list[str]
    # Why some of those refused.
    refusals: list[str] = field(default_factory=list)


async def announce(mesh: Mesh, authority: Identity, nodes: list[str]) -> Announced:
    """Tells these nodes of all revocations so far. Safe to repeat."""
    keys, rulings = mesh.keys, mesh.keys.signed_by(authority)
    orders: list[Order] = [Revoke(rulings.revocations)]
    if keys.operator[1:] and mesh.config.mesh.amendment:
        orders.append(Amend(Amendment.issue(mesh.operator, mesh.config.mesh)))
    needs_format_2 = bool(keys.operator[1:] or keys.collector[1:])
    result, confirmed = Announced([]), set[str]()

    async def tell(node: str) -> None:
        try:
            known = await connections.call(node, _BRIEFLY, Description, _PATIENCE_S)
            # First, so that no file is in doubt meanwhile.
            for each in rulings.endorsements:
                await connections.call(node, Revoke([], [each]), Done, _ENDORSEMENT_S)
            # Format 1 passes all revocations on, but heeds only those of nodes and the sender.
            is_format_1 = not known.any_now
            for order in orders[:1] if is_format_1 else orders:
                await connections.call(node, order, Done, _PATIENCE_S)
            if is_format_1 and needs_format_2:
                raise AnykError(
                    f"node {node} may keep to the old keys until anyk is upgraded there"
                )
            confirmed.add(node)
        except NoAnswerError:
            pass
        except AnykError as error:
            result.refusals.append(str(error))

    with closing(Connections(mesh)) as connections:
        await asyncio.gather(*map(tell, filter(mesh.may_be_up, nodes)))
    result.unconfirmed = [node for node in nodes if node not in confirmed]
    return result
