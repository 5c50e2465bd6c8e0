"""Plays a scenario on a mesh of any kind, and reports on its readings over time."""

import asyncio
import heapq
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import count, takewhile

from anyk.common import limits
from anyk.common.errors import InputError
from anyk.common.net.mesh import Mesh
from anyk.deploy.layout.topology import Topology
from anyk.deploy.targets.supervisor import Supervisor
from anyk.lab.faults.injector import Injector
from anyk.lab.faults.ledger import Ledger
from anyk.lab.faults.scenario import AnyFault, Scenario
from anyk.lab.faults.steps import Step, Verb, compile_faults
from anyk.lab.faults.views import AskingViewer, Viewer

Sample = dict[str, float]
Event = tuple[float, Callable[[], Awaitable[None]]]

# A run begins with an epoch, so that it meets the same sealing times wherever it is played.
_LONGEST_ALIGNMENT_S = 10.0
_NOTICEABLY_LATE_S = 2.0


class Listener:
    """Receives a scenario's steps, samples and warnings. By default it ignores them."""

    def on_step(self, step: Step) -> None: ...

    def on_sample(self, sample: Sample) -> None: ...

    def on_warning(self, text: str) -> None: ...


def topology_of(mesh: Mesh) -> Topology:
    members = mesh.members.values()
    return Topology(
        {m.id: m.position for m in members}, {m.id: tuple(m.neighbors) for m in members}
    )


async def inject(
    mesh: Mesh, supervisor: Supervisor, fault: AnyFault, seed: int, listener: Listener
) -> None:
    """Injects one fault, with no workload and no report."""
    injector = Injector(mesh, supervisor, listener.on_warning)
    if fault.do in ("resume", "heal"):
        # A paused node cannot say what else is wrong with it.
        await supervisor.resume([mesh.member(node).id for node in fault.nodes or mesh.members])
    with closing(injector.watch):
        answers = await injector.look()
        down = [node for node in mesh.members if node not in answers]
        steps = compile_faults([fault], topology_of(mesh), seed, down=down)
        injector.check(steps)

        async def apply(step: Step) -> None:
            await injector.apply(step)
            listener.on_step(step)

        await _in_time(((step.at_s, partial(apply, step)) for step in _merged(steps)), listener)
    if not steps:
        listener.on_warning("That concerns no node, so nothing was done.")
    if untold := injector.untold or (down if fault.do == "heal" else []):
        listener.on_warning(f"These nodes are down, and were not told: {', '.join(untold)}")


class Performance:
    """One run of a scenario: sends the workload, applies the faults and samples recovery."""

    def __init__(
        self,
        mesh: Mesh,
        supervisor: Supervisor,
        scenario: Scenario,
        run: int,
        listener: Listener,
        viewer: Viewer | None = None,
    ) -> None:
        """Without a `viewer`, collections race the mesh: a test of them, but a poor report."""
        self.samples: list[Sample] = []
        self.has_begun = False
        self.ledger = Ledger(mesh, scenario.workload, run)
        self._mesh = mesh
        self._scenario = scenario
        self._listener = listener
        self._viewer = viewer or AskingViewer(mesh, scenario.collect_via, listener.on_warning)
        self._injector = Injector(mesh, supervisor, listener.on_warning)

    async def play(self) -> list[Sample]:
        mesh, scenario, injector = self._mesh, self._scenario, self._injector
        for node in scenario.collect_via or ():
            mesh.member(node)
        size, readings = scenario.workload.size, scenario.workload.readings
        if size > mesh.config.mesh.reading_bytes or (size + 64) * readings > limits.BATCH_BYTES:
            raise InputError(
                f"workload: a reading has at most {mesh.config.mesh.reading_bytes:,} bytes, and "
                f"those given at once {limits.BATCH_BYTES:,} together"
            )
        with closing(injector.watch), closing(self.ledger):
            answers = await injector.look()
            if not answers:
                raise InputError("no node of this mesh is running; start them with `anyk up`")
            down = [node for node in mesh.members if node not in answers]
            topology = topology_of(mesh)
            steps = compile_faults(
                scenario.faults, topology, scenario.seed, scenario.duration, down
            )
            injector.check(steps)
            self.ledger.observe(answers)
            self.ledger.transmissions = 0
            if (epoch_s := mesh.config.mesh.epoch_s) <= _LONGEST_ALIGNMENT_S:
                await asyncio.sleep(-injector.supervisor.time_of_day() % epoch_s)
            self.has_begun = True
            await _in_time(self._events(steps), self._listener)
        return self.samples

    def _events(self, steps: list[Step]) -> Iterator[Event]:
        scenario, workload = self._scenario, self._scenario.workload
        last_s = min(scenario.duration, math.inf if workload.until is None else workload.until)
        # Half a period off, so that readings race neither epochs nor faults on whole seconds.
        sensing = _moments(workload.every / 2, workload.every, last_s if workload.readings else 0)
        reports = _moments(scenario.report_every, scenario.report_every, scenario.duration)
        return heapq.merge(
            ((at_s, partial(self._sample, at_s)) for at_s in reports),
            ((step.at_s, partial(self._apply, step)) for step in _merged(steps)),
            ((at_s, self._sense) for at_s in sensing),
            [(scenario.duration, partial(self._sample, scenario.duration))],
            key=lambda event: event[0],
        )

    async def _sense(self) -> None:
        members = self._mesh.members
        await self.ledger.sense(node for node in self._injector.running if members[node].source)

    async def _apply(self, step: Step) -> None:
        injector = self._injector
        if step.verb in (Verb.KILL, Verb.DESTROY, Verb.PAUSE):
            # Read their counters first, since they cannot be read afterwards.
            last_words = await injector.watch.describe(
                [n for n in injector.running if n in step.nodes]
            )
            self.ledger.observe(last_words)
            self.ledger.forget(step.nodes)
        if step.verb is Verb.DESTROY:
            self.ledger.note_wiped(step.nodes)
        await injector.apply(step)
        self._listener.on_step(step)

    async def _sample(self, at_s: float) -> None:
        view = await self._viewer.view(self._injector.watch, self._injector.running)
        self.ledger.observe(view.answers)
        sample = {"time_s": float(at_s), "up": view.up, **self.ledger.account(view.readings)}
        self.samples.append(sample | {"transmissions": self.ledger.transmissions})
        self._listener.on_sample(self.samples[-1])
        if view.is_blurred:
            self._listener.on_warning(
                f"The mesh kept changing, so the row at {at_s:g} s is not of one instant."
            )


def _moments(first_s: float, every_s: float, before_s: float) -> Iterator[float]:
    moments = (round(first_s + index * every_s, 6) for index in count())
    return takewhile(lambda at_s: at_s < before_s, moments)


def _merged(steps: list[Step]) -> list[Step]:
    """Merges simultaneous starts, since daemons start much faster together than one by one."""
    merged: list[Step] = []
    for step in steps:
        last = merged[-1] if merged else None
        if last and last.verb is step.verb is Verb.START and last.at_s == step.at_s:
            merged[-1] = Step(step.at_s, step.verb, last.nodes + step.nodes)
        else:
            merged.append(step)
    return merged


async def _in_time(events: Iterator[Event], listener: Listener) -> None:
    """Runs events at their times but never concurrently, so a slow machine keeps their order."""
    clock = asyncio.get_running_loop().time
    began_at, latest_s = clock(), 0.0
    for at_s, act in events:
        await asyncio.sleep(max(0.0, began_at + at_s - clock()))
        latest_s = max(latest_s, clock() - began_at - at_s)
        await act()
    if latest_s > _NOTICEABLY_LATE_S:
        listener.on_warning(f"Some steps came up to {latest_s:.1f} s late, though in order.")
