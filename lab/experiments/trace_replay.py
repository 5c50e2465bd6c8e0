"""Switches a simulated mesh's nodes on and off as the hosts of an availability trace were."""

from collections.abc import Sequence
from itertools import accumulate
from random import Random

from anyk.common import graphs
from anyk.common.errors import InputError
from anyk.lab.faults.traces import Changes
from anyk.lab.planning import DAY_S
from anyk.lab.sim.world import World

# When, whether it comes up or goes down, and the node.
Change = tuple[float, bool, str]


def cast_hosts(
    nodes: Sequence[str], hosts: list[Changes], days: float | None, rng: Random
) -> tuple[list[Change], float]:
    """Gives each node a random host. Returns their changes in order, and how long those last."""
    if len(hosts) < len(nodes):
        raise InputError(f"the trace has {len(hosts):,} hosts; use no more nodes than that")
    start_s = _warmed_up_at(hosts)
    end_s = min(max(each[-1] for each in hosts if each), start_s + (days or 1e9) * DAY_S)
    changes = [
        (at - start_s, index % 2 == 0, node)
        for node, times in zip(nodes, rng.sample(hosts, len(nodes)), strict=True)
        for index, at in enumerate(times)
        if at < end_s
    ]
    return sorted(changes, key=lambda change: change[0]), end_s - start_s


def _warmed_up_at(hosts: list[Changes]) -> float:
    """The first time that the average number of hosts is up. Traces discover hosts gradually."""
    steps = sorted((at, -1 if index % 2 else 1) for each in hosts for index, at in enumerate(each))
    mean_up = -sum(at * step for at, step in steps) / (steps[-1][0] - steps[0][0])
    counts = accumulate(step for _, step in steps)
    return next(at for (at, _), up in zip(steps, counts, strict=True) if up >= mean_up * (1 - 1e-9))


class TraceReplay:
    """A node's disk outlasts its absences. Its neighbours are told of a death directly."""

    def __init__(self, world: World, changes: list[Change]) -> None:
        self.world = world
        self._changes = changes[::-1]
        for machine in world.machines.values():
            machine.cut_power()

    def largest_part(self) -> list[str]:
        running = {name: each.node for name, each in self.world.machines.items() if each.node}
        links = {
            name: [n for n in node.host.links.up if n in running] for name, node in running.items()
        }
        return max(graphs.parts(links), key=len, default=[])

    def play_until(self, until_s: float) -> None:
        world = self.world
        while self._changes and self._changes[-1][0] <= until_s:
            at_s, comes_up, node = self._changes.pop()
            world.run_for(max(0, at_s - world.now))
            if comes_up:
                world.machines[node].boot()
            else:
                world.machines[node].cut_power()
                for neighbor in world.machines[node].profile.neighbors:
                    world.machines[neighbor].notice_death_of(node)
        world.run_for(max(0, until_s - world.now))
