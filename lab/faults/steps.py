"""Compiles faults to timed steps. Every random choice is made here, before anything runs, so a
scenario does the same to daemons as it does in the simulator."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from random import Random

from anyk.common.errors import InputError
from anyk.common.impairments import Lie
from anyk.common.units import parse_share
from anyk.deploy.layout.topology import Topology
from anyk.lab.faults import scenario as kinds
from anyk.lab.faults.traces import read_trace

MOST_STEPS = 1_000_000


class Verb(StrEnum):
    """What a step does. The values appear in messages."""

    KILL = auto()
    DESTROY = auto()
    START = auto()
    PAUSE = auto()
    RESUME = auto()
    CUT = "cut off"
    DEGRADE = "set the links of"
    HEAL = auto()
    JUMP = "set the clock of"
    CORRUPT = auto()
    LIE = "make a liar of"
    UNDO = "undo a fault of"


@dataclass(frozen=True)
class Step:
    """One action on a set of nodes at a fixed time."""

    at_s: float
    verb: Verb
    nodes: tuple[str, ...]
    amounts: Mapping[str, float] = field(default_factory=dict)
    # The fault that it comes from. An undo step reverts only what the same fault did.
    owner: int | None = None
    lie: Lie | None = None


def compile_faults(
    faults: Sequence[kinds.AnyFault],
    topology: Topology,
    seed: int,
    duration_s: float = math.inf,
    down: Sequence[str] = (),
) -> list[Step]:
    """`down` are the nodes that do not run at the start."""
    steps: list[Step] = []
    for number, fault in sorted(enumerate(faults), key=lambda each: each[1].at):
        running = _running(topology, down, _without_clashes(steps), fault.at)
        compiler = _Compiler(topology, running, Random(f"fault {seed} {number}"), duration_s)
        for step in compiler.steps(fault):
            if step.nodes and step.at_s <= duration_s:
                steps.append(
                    step
                    if fault.do in ("restart", "resume", "heal")
                    else replace(step, owner=number)
                )
            if len(steps) > MOST_STEPS:
                raise InputError(f"the faults come to over {MOST_STEPS:,} steps; make them rarer")
        steps.sort(key=lambda step: step.at_s)
    return _without_clashes(steps)


def _without_clashes(steps: list[Step]) -> list[Step]:
    """Keeps the end of one fault from reviving a node that another keeps dead or paused."""
    dead: dict[str, set[int | None]] = defaultdict(set)
    paused: dict[str, set[int | None]] = defaultdict(set)
    kept = []
    for step in steps:
        holds = paused if step.verb in (Verb.PAUSE, Verb.RESUME, Verb.HEAL) else dead
        if step.verb in (Verb.KILL, Verb.DESTROY, Verb.PAUSE):
            for node in step.nodes:
                holds[node].add(step.owner)
        elif step.verb in (Verb.START, Verb.RESUME, Verb.HEAL):
            for node in step.nodes:
                holds[node] = set() if step.owner is None else holds[node] - {step.owner}
            step = replace(step, nodes=tuple(node for node in step.nodes if not holds[node]))
        kept += [step] * bool(step.nodes)
    return kept


def _running(topology: Topology, down: Sequence[str], steps: list[Step], at_s: float) -> list[str]:
    stopped = set(down)
    for step in steps:
        if step.at_s <= at_s and step.verb in (Verb.KILL, Verb.DESTROY):
            stopped.update(step.nodes)
        elif step.at_s <= at_s and step.verb is Verb.START:
            stopped.difference_update(step.nodes)
    return [node for node in topology.ids if node not in stopped]


_UNDOING = {
    "kill": (Verb.KILL, Verb.START),
    "destroy": (Verb.DESTROY, Verb.START),
    "pause": (Verb.PAUSE, Verb.RESUME),
    "partition": (Verb.CUT, Verb.UNDO),
}


class _Compiler:
    def __init__(self, topology: Topology, running: list[str], rng: Random, end_s: float) -> None:
        self._topology = topology
        self._running = running
        self._rng = rng
        self._end_s = end_s

    def steps(self, fault: kinds.AnyFault) -> Iterator[Step]:
        match fault:
            case kinds.Kill() | kinds.Destroy() | kinds.Pause() | kinds.Partition():
                yield from self._lasting(fault, *_UNDOING[fault.do], {})
            case kinds.Loss():
                yield from self._lasting(fault, Verb.DEGRADE, Verb.UNDO, {"loss": fault.rate})
            case kinds.Slow():
                amounts = {
                    "delay_s": fault.delay,
                    "jitter_s": fault.jitter,
                    "bytes_per_s": fault.bandwidth or math.inf,
                }
                yield from self._lasting(fault, Verb.DEGRADE, Verb.UNDO, amounts)
            case kinds.Clock():
                yield from self._lasting(fault, Verb.JUMP, Verb.UNDO, {"by_s": fault.by})
            case kinds.Lying():
                for step in self._lasting(fault, Verb.LIE, Verb.UNDO, {}):
                    yield replace(step, lie=fault.kind)
            case kinds.Restart():
                nodes = self._aim(fault)
                if not fault.names_nodes:
                    nodes = tuple(node for node in nodes if node not in self._running)
                # Also those that are only silent, since a hung daemon would not start again.
                yield Step(fault.at, Verb.KILL, nodes)
                yield Step(fault.at, Verb.START, nodes)
            case kinds.Resume() | kinds.Heal():
                yield Step(fault.at, Verb(fault.do), self._aim(fault))
            case kinds.Corrupt():
                amounts = {"share": fault.rows, "seed": self._rng.getrandbits(32)}
                yield Step(fault.at, Verb.CORRUPT, self._aim(fault), amounts)
            case kinds.Disaster():
                yield Step(fault.at, Verb.DESTROY, self._disc(fault))
            case kinds.Fire():
                yield from self._fire(fault)
            case kinds.Churn():
                yield from self._churn(fault)
            case kinds.Trace():
                yield from self._trace(fault)

    def _aim(self, fault: kinds.Aimed) -> tuple[str, ...]:
        if fault.nodes is not None:
            return tuple(dict.fromkeys(map(self._known, fault.nodes)))
        if not fault.names_nodes:
            return self._topology.ids
        count = fault.count or max(
            bool(fault.share), round((fault.share or 0) * len(self._topology.ids))
        )
        if count > len(self._topology.ids):
            raise InputError(
                f"a fault wants {count} nodes of the {len(self._topology.ids)} there are"
            )
        if isinstance(fault, kinds.Partition):
            return tuple(self._topology.by_hops(self._any_node())[:count])
        return tuple(self._rng.sample(self._running, min(count, len(self._running))))

    def _known(self, node: str) -> str:
        if node not in self._topology.positions:
            raise InputError(f"a fault names {node!r}, which is not a node of this mesh")
        return node

    def _any_node(self) -> str:
        return self._rng.choice(self._running or self._topology.ids)

    def _lasting(
        self, fault: kinds.Lasting, verb: Verb, undoing: Verb, amounts: Mapping[str, float]
    ) -> Iterator[Step]:
        nodes = self._aim(fault)
        yield Step(fault.at, verb, nodes, amounts)
        if fault.lasts:
            yield Step(fault.at + fault.lasts, undoing, nodes)

    def _disc(self, fault: kinds.Disaster) -> tuple[str, ...]:
        located = {node: at for node, at in self._topology.positions.items() if at}
        if not located:
            raise InputError("a disaster needs positions, and this mesh has none; use a fire")
        axes = [(min(axis), max(axis) - min(axis)) for axis in zip(*located.values(), strict=True)]

        def units(length: float | str, start: float, extent: float) -> float:
            return start + parse_share(length) * extent if isinstance(length, str) else length

        center = [units(each, *axis) for each, axis in zip(fault.center, axes, strict=True)]
        radius = units(fault.radius, 0, max(extent for _, extent in axes))
        hit = tuple(node for node, at in located.items() if math.dist(at, center) <= radius)
        if not hit:
            raise InputError(f"no node is within {radius:g} of the disaster's center; widen it")
        return hit

    def _fire(self, fault: kinds.Fire) -> Iterator[Step]:
        front = [self._known(fault.origin) if fault.origin else self._any_node()]
        burnt: set[str] = set()
        at_s, most = fault.at, round(fault.share * len(self._topology.ids))
        while front := front[: most - len(burnt)]:
            yield Step(at_s, Verb.DESTROY, tuple(front))
            burnt.update(front)
            beside = (other for node in front for other in self._topology.neighbors[node])
            front = [node for node in dict.fromkeys(beside) if node not in burnt]
            at_s += fault.every

    def _until(self, fault: kinds.Lasting) -> float:
        if fault.lasts is None and self._end_s == math.inf:
            raise InputError("say how long it goes on, with --for")
        return min(fault.at + (fault.lasts or math.inf), self._end_s)

    def _churn(self, fault: kinds.Churn) -> Iterator[Step]:
        rng, until_s = self._rng, self._until(fault)
        for node in self._aim(fault):
            at_s = fault.at
            while (
                node in self._running and (at_s := at_s + rng.expovariate(1 / fault.up)) < until_s
            ):
                yield Step(at_s, Verb.DESTROY if rng.random() < fault.wipes else Verb.KILL, (node,))
                at_s = min(at_s + rng.expovariate(1 / fault.down), until_s)
                yield Step(at_s, Verb.START, (node,))

    def _trace(self, fault: kinds.Trace) -> Iterator[Step]:
        """Each node follows one host, chosen among those that are up where the replay begins."""
        nodes = [node for node in self._aim(fault) if node in self._running]
        hosts = [each for each in read_trace(fault.file) if bisect_right(each, fault.start) % 2]
        if len(hosts) < len(nodes):
            raise InputError(
                f"{fault.file} has {len(hosts)} hosts up at {fault.start:g} s, too few for "
                f"{len(nodes)} nodes; choose another start"
            )
        until_s = self._until(fault)
        for node, changes in zip(nodes, self._rng.sample(hosts, len(nodes)), strict=True):
            moments = (fault.at + (each - fault.start) / fault.speed for each in changes)
            due = [at_s for at_s in moments if fault.at < at_s < until_s]
            for index, at_s in enumerate(due + [until_s] * (len(due) % 2)):
                yield Step(at_s, Verb.START if index % 2 else Verb.KILL, (node,))
