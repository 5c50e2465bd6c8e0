"""Retires a node as `anyk remove` does, and checks that a success has lost nothing."""

from collections.abc import Sequence
from contextlib import nullcontext
from random import Random

from anyk.common.data.packets import PacketId
from anyk.common.errors import AnykError
from anyk.common.progress import ignore_progress
from anyk.common.storage.records import JOURNAL
from anyk.deploy.membership import check_removal
from anyk.deploy.retirement import stop_for_good
from anyk.lab.chaos.checkers.basic import BrokenPromiseError
from anyk.lab.chaos.checkers.contents import (
    Contents,
    all_decoded_from,
    blocks_on,
    contents_of,
    determined_but_for_chance,
)
from anyk.lab.chaos.checkers.history import History
from anyk.lab.sim.membership import remove_node
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor

PROMISE = "remove loses nothing"


class _Supervisor(SimulatedSupervisor):
    at_stop: Sequence[Contents] = ()

    async def stop(self, nodes: Sequence[str]) -> None:
        await super().stop(nodes)
        self.at_stop = contents_of(self._world)


async def retire(mesh: SimulatedMesh, history: History, node: str, rng: Random) -> bool:
    """Returns False if the command refused.

    Other faults strike meanwhile. So a packet counts as lost by the command if all the disks
    yielded it when the node stopped, and the others yield it neither then nor at the end. That
    must hold of the rows alone, and of the rows with the sources' own copies.
    """
    world, supervisor = mesh.world, _Supervisor(mesh.world)
    try:
        check_removal(mesh, node, may_split=False)
        await stop_for_good(mesh, supervisor, node, lambda _: nullcontext(ignore_progress), rng)
    except BrokenPromiseError:
        raise
    except AnykError:
        history.tally["removals_refused"] += 1
        return False
    history.tally["removals"] += 1
    remove_node(mesh, node)
    if JOURNAL.last_key(world.retired[node].disk):
        raise BrokenPromiseError(PROMISE, world, f"{node} left with readings in its journal")
    then, now = [disk for disk in supervisor.at_stop if disk.node != node], contents_of(world)

    def is_lost(form: PacketId, with_originals: bool) -> bool:
        at = history.rows.packet(form).generation
        blocks = (blocks_on(disks, at, with_originals=with_originals) for disks in (then, now))
        # Rot that a node has not noticed is a loss that the command cannot know of.
        return not any(at in disk.rotten for disk in then) and not any(
            form in determined_but_for_chance(each, rng) for each in blocks
        )

    for with_originals in (
        (False, True) if any(d.originals for d in supervisor.at_stop) else [False]
    ):
        before, after = (
            history.packets_in(all_decoded_from(world, disks, with_originals=with_originals))
            for disks in (supervisor.at_stop, then)
        )
        # A restored card may have sealed a packet's readings again, in another one.
        kept = set().union(*map(history.rows.readings, after))
        for name in sorted(each for each in before if not history.rows.readings(each) <= kept):
            forms = history.rows.forms(name)
            if not history.is_excused(name, now) and all(is_lost(f, with_originals) for f in forms):
                raise BrokenPromiseError(PROMISE, world, f"packet {name.place} left with {node}")
    return True
