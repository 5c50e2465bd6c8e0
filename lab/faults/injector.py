"""Applies fault steps to a running mesh."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing

from msgspec.structs import replace

from anyk.client.status import Watch
from anyk.common.errors import InputError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import NoAnswerError
from anyk.common.wire.requests import Corrupt, Description, Impair
from anyk.deploy.targets.supervisor import Supervisor
from anyk.lab.faults.steps import Step, Verb

_ORDERED = {Verb.CUT, Verb.DEGRADE, Verb.JUMP, Verb.CORRUPT, Verb.LIE}
_PATIENCE_S = 10.0


class Injector:
    """Applies process faults through a supervisor, and link, clock and disk faults by requests to
    the nodes."""

    def __init__(self, mesh: Mesh, supervisor: Supervisor, warn: Callable[[str], None]) -> None:
        self.mesh = mesh
        self.supervisor = supervisor
        self.watch = Watch(mesh)
        self._warn = warn
        self._down: set[str] = set()
        self._paused: set[str] = set()
        self._obedient: dict[str, bool] = {}
        self._wanted = {node: Impairments() for node in mesh.members}
        self._found = dict(self._wanted)
        self._in_force: list[Step] = []
        # Nodes that have not yet been sent their wanted impairments.
        self._untold: set[str] = set()

    @property
    def running(self) -> list[str]:
        return [n for n in self.mesh.members if n not in self._down and n not in self._paused]

    @property
    def untold(self) -> list[str]:
        return [node for node in self.mesh.members if node in self._untold]

    async def look(self) -> dict[str, Description]:
        """Reads which nodes are up, and their impairments. Call it before any other method."""
        mesh = self.mesh
        answers = await self.watch.describe([node for node in mesh.members if mesh.may_be_up(node)])
        self._down = set(mesh.members) - set(answers)
        for node, answer in answers.items():
            self._obedient[node] = answer.impairments is not None
            self._wanted[node] = self._found[node] = answer.impairments or Impairments()
        return answers

    def check(self, steps: Iterable[Step]) -> None:
        """Raises now if some step needs a node that does not allow faults."""
        for step in (step for step in steps if step.verb in _ORDERED):
            is_local = step.verb in (Verb.JUMP, Verb.CORRUPT, Verb.LIE)
            for node in step.nodes if is_local else self._with_neighbors(step.nodes):
                if not self._obedient.get(node, True):
                    raise InputError(
                        f"node {node} does not take fault orders; make the mesh with `anyk init "
                        "--allow-faults`, or set allow_faults in each node.toml and restart"
                    )

    async def apply(self, step: Step) -> None:
        nodes, supervisor = step.nodes, self.supervisor
        match step.verb:
            case Verb.KILL | Verb.DESTROY:
                await (supervisor.kill if step.verb is Verb.KILL else supervisor.destroy)(nodes)
                self._down.update(nodes)
                self._paused.difference_update(nodes)
                self.watch.forget(nodes)
                if step.verb is Verb.DESTROY:
                    self._untold.update(n for n in nodes if self._wanted[n] != Impairments())
            case Verb.START:
                await supervisor.start(nodes)
                self._down.difference_update(nodes)
            case Verb.PAUSE:
                await supervisor.pause(nodes)
                self._paused.update(nodes)
            case Verb.RESUME | Verb.HEAL:
                await supervisor.resume(nodes)
                self._paused.difference_update(nodes)
            case Verb.CORRUPT:
                order = Corrupt(int(step.amounts["seed"]), step.amounts["share"])
                await self._order({node: order for node in self.running if node in nodes})
        if step.verb is Verb.UNDO:
            self._in_force = [each for each in self._in_force if each.owner != step.owner]
        elif step.verb in (Verb.CUT, Verb.DEGRADE, Verb.JUMP, Verb.LIE, Verb.HEAL):
            self._in_force.append(step)
        for node in self._with_neighbors(nodes):
            wanted = self._found[node]
            for each in self._in_force:
                wanted = _after(each, node, self.mesh.members[node].neighbors, wanted)
            if wanted != self._wanted[node]:
                self._wanted[node] = wanted
                self._untold.add(node)
        orders = {node: Impair(self._wanted[node]) for node in self.running if node in self._untold}
        self._untold.difference_update(await self._order(orders))

    def _with_neighbors(self, nodes: Sequence[str]) -> list[str]:
        beside = [other for node in nodes for other in self.mesh.members[node].neighbors]
        return list(dict.fromkeys([*nodes, *beside]))

    async def _order(self, orders: dict[str, Impair] | dict[str, Corrupt]) -> list[str]:
        """Sends each node its request, and returns those that acknowledged it."""

        async def tell(node: str) -> bool:
            with closing(self.mesh.client(node)) as client:
                try:
                    await client.call(orders[node], Description, patience_s=_PATIENCE_S)
                except NoAnswerError as error:
                    self._warn(f"A fault order was not delivered: {error}")
                    return False
            return True

        obeyed = await asyncio.gather(*map(tell, orders))
        return [node for node, has_obeyed in zip(orders, obeyed, strict=True) if has_obeyed]


def _after(step: Step, node: str, neighbors: list[str], before: Impairments) -> Impairments:
    is_named = node in step.nodes
    across = [other for other in neighbors if (other in step.nodes) != is_named]
    touched = neighbors if is_named else across
    match step.verb:
        case Verb.CUT:
            return replace(before, cut=tuple(dict.fromkeys([*before.cut, *across])))
        case Verb.DEGRADE:
            links = before.links | {
                other: replace(before.links.get(other, LinkModel()), **step.amounts)
                for other in touched
            }
            return replace(
                before, links={n: each for n, each in links.items() if each != LinkModel()}
            )
        case Verb.JUMP if is_named:
            return replace(before, clock_error_s=before.clock_error_s + step.amounts["by_s"])
        case Verb.LIE if is_named:
            return replace(before, lie=step.lie)
        case Verb.HEAL:
            return Impairments(
                tuple(other for other in before.cut if other not in touched),
                {other: each for other, each in before.links.items() if other not in touched},
                0.0 if is_named else before.clock_error_s,
                None if is_named else before.lie,
            )
    return before
