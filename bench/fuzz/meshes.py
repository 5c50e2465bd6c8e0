"""Small simulated meshes that do all that a mesh does. Their traffic and records are the seeds."""

from contextlib import closing
from io import BytesIO
from random import Random

from anyk.client.compaction import compact
from anyk.client.files import Coding, get_file, put_file
from anyk.client.repair import repair_mesh
from anyk.client.status import survey_margin
from anyk.client.upload import send_all
from anyk.collector.average import ask_average, make_question
from anyk.collector.collect import Origin, collect_once
from anyk.collector.query.filter import Filter
from anyk.common.config.amendment import Amendment
from anyk.common.config.settings import Tuning
from anyk.common.data import headers, parts
from anyk.common.data.ranges import Ranges
from anyk.common.data.samples import Samples
from anyk.common.keys import Identity, Revocation
from anyk.common.storage.holdings import Loss, WriteOff
from anyk.common.storage.tracks import Place
from anyk.common.tables.header import Header
from anyk.common.wire import requests
from anyk.deploy.discus import make_coding
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.mesh import SimulatedMesh
from anyk.lab.sim.revocation import replace_keys
from anyk.lab.sim.world import Observer, World
from anyk.node.protocol.query.rights import Role

HEADER = headers.packed(Header(("at", "level"), ("s", "cm"), ","))
ROWS = Samples([b"1,21.5", b"2,22.5"], [10**15, 10**15 + 1], ["a/b", "c"], [(0, HEADER)])
FILE = b"firmware" * 9
LATEST = Filter(since_us=1, topics=["a/#"], latest=True)
_OPTIONS = {name: {"rounds": 4, "slots": 2} for name in ("growth", "uncoded")}


class Mesh(SimulatedMesh):
    """Three nodes in a row, of which any two suffice. Their periods are seconds."""

    def __init__(self, scheme: str, observer: Observer | None = None) -> None:
        periods = {"epoch_s": 1, "lost_after_s": 2, "repair_after_s": 20}
        blueprint = draw_up(
            grid(3, 1), scheme=scheme, any=2, options=_OPTIONS.get(scheme), **periods
        )
        if blueprint.parameters.compact_after_s:
            blueprint = blueprint.compacting_after(20.0)
        tuning = Tuning(keep_for_s=1000, scrub_every_s=50)
        super().__init__(World(blueprint, 1, tuning=tuning))
        self.machines, self._rng = self.world.machines, Random(1)
        self.world.observers += filter(None, [observer])

    def send(self, samples: Samples = ROWS, sources: str = "123", wait: bool = True) -> None:
        batches, token = dict.fromkeys(sources, samples), self._rng.getrandbits(32)
        self.run(send_all(self, batches, wait=wait, token=token, patience_s=600))

    def ask(self, node: str, request: requests.Request) -> None:
        with closing(self.client(node)) as client:
            self.run(client.call(request, object))

    def fill(self) -> None:
        self.world.await_links()
        self.send()
        if self.world.scheme.takes_slices():
            self.run(compact(self, self._rng))
            for part in parts.split(b"large" * 9, "c", 10**15, 50):
                self.send(part, "2")
            for name, coding in (("wide", Coding()), ("coded", Coding(k=1))):
                self.run(put_file(self, BytesIO(FILE), name, coding, rng=self._rng, clock=float))

    def read(self) -> None:
        for wanted in (Filter(), LATEST):
            self.run(collect_once(self, Origin(["1"]), list, wanted=wanted))
        self.run(survey_margin(self))
        if self.world.scheme.takes_slices():
            for name in ("wide", "coded"):
                self.run(get_file(self, name, BytesIO(), Origin(["1"])))

    def live(self) -> None:
        """Fills it, reads it, and takes it through orders, an outage, healing and a repair."""
        self.fill()
        self.read()
        if self.config.mesh.scheme not in ("slices", "dec"):
            return
        world, parameters = self.world, self.config.mesh
        self.machines["1"].node._defences.auditor._flood.raise_alarm()
        self.send(sources="1")
        self.run(ask_average(self, "1", make_question(self, 1)))
        stolen = Revocation.issue(world.authority, Identity(bytes(32)).public_key)
        loss = Loss("3", 1, Ranges.between(0, 2), Ranges.between(0, 4))
        amended = parameters.model_copy(update={"amendment": 1})
        for order in (
            requests.Append(1, 0, ROWS, place=Place(7)),
            requests.ListTracks(),
            requests.FindRows((0, 0), None, []),
            requests.Correlate(make_coding("2", "1", "0.5")),
            requests.Revoke([stolen]),
            requests.Accept(WriteOff.issue(self.operator, 1, 1, (loss,))),
            requests.Amend(Amendment.issue(self.operator, amended)),
        ):
            self.ask("2", order)
        self.machines["3"].wipe()
        self.send(sources="12", wait=False)
        world.run_for(60)
        self.machines["3"].boot()
        world.run_for(1)
        self.run(repair_mesh(self, rng=self._rng))
        # Node 1 entrusts a packet to node 2, which cannot spread it yet.
        for node in "23":
            self.machines[node].cut_power()
        self.send(sources="1", wait=False)
        self.machines["2"].boot()
        world.run_for(0.5)
        self.machines["3"].boot()
        self.send()
        self.run(replace_keys(self, [Role.OPERATOR], self._rng))
        world.run_for(30)


# A mesh keeps what earlier inputs did to it for this many. A finding may thus need those before it.
_INPUTS_PER_MESH = 100
_meshes: dict[str, tuple[Mesh, int]] = {}


def at_work(scheme: str, act) -> None:
    """Has `act(mesh, node, now)` done to the node in the middle. A mesh that fails is dropped."""
    mesh, left = _meshes.pop(scheme, None) or (Mesh(scheme), _INPUTS_PER_MESH)
    if left == _INPUTS_PER_MESH:
        mesh.fill()
    world, machine = mesh.world, mesh.machines["2"]
    if machine.node:
        act(mesh, machine.node, machine.node.host.timers.now)
    world.wake(machine, world.now)
    world.run_for(0.25)
    if left:
        _meshes[scheme] = mesh, left - 1
