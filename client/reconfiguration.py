"""Changes the parameters of a running mesh."""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from random import Random

from anyk.client.repair import catch_up
from anyk.client.status import describe_all, upgraded_answers
from anyk.collector.files.margins import Answers
from anyk.common import limits
from anyk.common.config.amendment import Amendment
from anyk.common.config.schema import validate
from anyk.common.config.settings import Parameters
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.wire.requests import Amend, Done
from anyk.node.protocol.schemes import find_scheme

_POLL_S, _PATIENCE_S = 0.5, 5.0
_TELLING_ROUNDS = 20
# Nodes that have just started afresh need a few seconds to link, and to learn what they lack.
_IDLE_ROUNDS = 30


@dataclass(frozen=True)
class Changes:
    """What is to change. None leaves a parameter as it is."""

    any: int | None = None
    scheme: str | None = None
    epoch_s: float | None = None
    compact_after_s: float | None = None


@dataclass
class Reconfigured:
    """What came of a reconfiguration."""

    parameters: Parameters
    # Nodes that have not been seen with the new parameters. They follow when they link.
    unconfirmed: list[str] = field(default_factory=list)
    # By node in reach: the packets and files that it has yet to store as those call for.
    packets_left: dict[str, int] = field(default_factory=dict)


def amended(before: Parameters, changes: Changes) -> Parameters:
    """Raises InputError if the mesh cannot change so. With no change, they are those before."""
    given = {name: value for name, value in vars(changes).items() if value is not None}
    if given.get("compact_after_s") == 0:
        if before.compact_after_s:
            raise InputError("a mesh that has segments cannot stop compacting; give a long period")
        del given["compact_after_s"]
    if changes.any is not None:
        given["any_follows_size"] = False
    if all(getattr(before, name) == value for name, value in given.items()):
        return before
    if given.get("scheme", before.scheme) != before.scheme:
        given["options"] = {}
    after = validate(Parameters, before.model_dump() | given | {"amendment": before.amendment + 1})
    if (
        after.model_copy(update={"epoch_s": before.epoch_s, "amendment": before.amendment})
        == before
    ):
        return after
    for name in (before.scheme, after.scheme):
        if not find_scheme(name).takes_slices():
            raise InputError(
                f"scheme {name} does not store for any M nodes, so of such a mesh only --epoch can "
                "be changed; make a new mesh, and send it the collected readings"
            )
    if after.any > limits.SLICES:
        raise InputError(f"--any is at most {limits.SLICES}")
    if after.any < before.any and not find_scheme(after.scheme).reaches_every_node(after):
        raise InputError(
            f"under {after.scheme}, old readings would stay on too few nodes for that; "
            "add --scheme slices"
        )
    return after


async def reconfigure(
    mesh: Mesh, changes: Changes, record: Callable[[Parameters], None]
) -> Reconfigured:
    """Has `record` write the new parameters down, and then tells the nodes. Safe to repeat."""
    after, operator = amended(mesh.config.mesh, changes), mesh.operator
    answers = await upgraded_answers(mesh)
    if ahead := [n for n, each in answers.items() if each.amendment > mesh.config.mesh.amendment]:
        raise AnykError(
            f"node {ahead[0]} was reconfigured from another copy of mesh.toml; use that copy"
        )
    if after != mesh.config.mesh:
        record(after)
    if after.amendment:
        order = Amend(Amendment.issue(operator, after))
        for _ in range(_TELLING_ROUNDS):
            if not (
                behind := [n for n, each in answers.items() if each.amendment < after.amendment]
            ):
                break
            # One is enough for each part of the mesh, but it is not known how many there are.
            for node in behind:
                with closing(mesh.client(node)) as client, suppress(NoAnswerError):
                    await client.call(order, Done, patience_s=_PATIENCE_S)
            await asyncio.sleep(_POLL_S)
            answers = await describe_all(mesh)
    return _result(mesh, answers)


async def await_conversion(
    mesh: Mesh, rng: Random, on_progress: OnProgress = ignore_progress
) -> Reconfigured:
    """Has the nodes convert old readings at full speed, until that is done or stands still."""
    total, idle_rounds, least = 0, 0, None
    while idle_rounds < _IDLE_ROUNDS:
        result = _result(mesh, answers := await describe_all(mesh))
        total = max(total, left := sum(result.packets_left.values()))
        on_progress(total - left, total)
        if not left and _are_linked(mesh, answers):
            break
        idle_rounds, least = (
            (idle_rounds + 1, least) if least is not None and left >= least else (0, left)
        )
        await asyncio.sleep(_POLL_S)
        await catch_up(mesh, list(result.packets_left), rng)
    return result


def _are_linked(mesh: Mesh, answers: Answers) -> bool:
    return all(
        answers.keys() & mesh.members[node].neighbors <= set(each.linked)
        for node, each in answers.items()
    )


def _result(mesh: Mesh, answers: Answers) -> Reconfigured:
    parameters = mesh.config.mesh
    current = {n: each for n, each in answers.items() if each.amendment >= parameters.amendment}
    left = {n: a.packets_to_heal + a.packets_lacking + a.files_to_heal for n, a in current.items()}
    unconfirmed = [node for node in mesh.members if node not in current]
    return Reconfigured(parameters, unconfirmed, {node: n for node, n in left.items() if n})
