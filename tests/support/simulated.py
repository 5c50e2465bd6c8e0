"""A simulated mesh with blocking verbs."""

import time
from collections import Counter
from contextlib import closing, nullcontext
from copy import deepcopy
from dataclasses import replace
from io import BytesIO
from itertools import count
from random import Random

from anyk.client import losses
from anyk.client.files import Coding, get_file, put_files
from anyk.client.repair import repair_mesh
from anyk.client.status import survey_margin
from anyk.client.upload import Upload
from anyk.collector.collect import Origin, collect_from, collect_once
from anyk.collector.files.inventory import Inventory
from anyk.collector.query.crawler import crawling
from anyk.common.data.samples import Samples
from anyk.common.storage.records import ROWS
from anyk.deploy.layout.blueprint import Blueprint, draw_up
from anyk.deploy.retirement import stop_for_good
from anyk.lab.sim.cards import Cards
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor
from anyk.lab.sim.world import World


class Sim(SimulatedMesh):
    def __init__(self, topology, seed=1, links=None, tuning=None, **choices):
        """`topology` may also be a whole blueprint."""
        is_drawn = isinstance(topology, Blueprint)
        blueprint = topology if is_drawn else draw_up(topology, seed=seed, **choices)
        super().__init__(World(blueprint, seed, links, tuning))
        self.machines = self.world.machines
        self.total = self.world.total
        self.sent = Counter()
        self.rng = Random(seed)
        self._tokens = count()
        self.until(self.world.is_linked)

    def until(self, condition, patience_s=600, step_s=0.05):
        assert self.world.run_until(condition, patience_s, step_s), "the condition never held"

    def send(self, sources=None, readings=3, size=40, wait=True):
        async def work():
            with closing(Upload(self, next(self._tokens))) as upload:
                for source in sources or self.sources:
                    lines = [self.rng.randbytes(size) for _ in range(readings)]
                    self.sent.update((source, line) for line in lines)
                    await upload.add(source, Samples(lines))
                await upload.finish()
                if wait:
                    await upload.wait_until_spread()
                return upload.failures

        return self.run(work())

    def call(self, node, request, expected):
        with closing(self.client(node)) as client:
            return self.run(client.call(request, expected))

    def collect(self, *via, **options):
        return self._found(lambda keep: collect_once(self, Origin(via, **options), keep))

    def from_disks(self, nodes, **options):
        cards = Cards(self.world, nodes, **options)
        return self._found(lambda keep: collect_from(self, cards, keep, ask_all=True))

    def _found(self, collection):
        readings = []
        report = self.run(collection(readings.extend))
        return Counter((reading.source, reading.data) for reading in readings), report

    def put(self, name, content, may_replace=False, clock=time.time, **coding):
        """Returns the holders."""
        files = {name: lambda: BytesIO(content)}
        how = {"may_replace": may_replace, "rng": self.rng, "clock": clock}
        return self.run(put_files(self, files, Coding(**coding), **how))[0].holders

    def get(self, name, *via, problems=None):
        self.run(get_file(self, name, output := BytesIO(), Origin(via), problems=problems))
        return output.getvalue()

    def files(self):
        async def take():
            async with crawling(self) as crawler:
                return await Inventory(self).take(crawler)

        return self.run(take()).files

    def repair(self):
        return self.run(repair_mesh(self, rng=self.rng))

    def margin(self):
        return self.run(survey_margin(self))[1]

    def problems(self):
        running = (machine.node for machine in self.machines.values() if machine.node)
        return [text for node in running for text in node.describe().problems]

    def retire(self, node, on_progress=lambda done, total: None):
        supervisor = SimulatedSupervisor(self.world)
        self.run(
            stop_for_good(self, supervisor, node, lambda _: nullcontext(on_progress), self.rng)
        )
        self.wipe([node])

    def write_off(self):
        report = self.run(losses.find_losses(self))
        return self.run(losses.write_off(self, report, float, self.rng))

    def retune(self, nodes, **tuning):
        """Restarts nodes with other settings."""
        for machine in map(self.machines.get, nodes):
            machine.cut_power()
            changed = machine.profile.tuning.model_copy(update=tuning)
            machine.profile = replace(machine.profile, tuning=changed)
        self.start(nodes)

    def back_up(self, node):
        return deepcopy(self.machines[node].disk.synced())

    def put_back(self, node, disk):
        self.stop([node])
        self.machines[node].disk = deepcopy(disk)
        self.start([node])

    def renew(self, nodes):
        """Wipes nodes and starts them again."""
        self.wipe(nodes)
        self.start(nodes)

    def start(self, nodes):
        for node in nodes:
            self.machines[node].boot()
        self.world.run_for(0.5)

    def stop(self, nodes):
        for node in nodes:
            self.machines[node].cut_power()

    def source(self, node):
        return self.machines[node].node.describe().source

    def blocks(self, node):
        return [block for _, block in ROWS.items(self.machines[node].disk, lambda _: None)]

    def wipe(self, nodes):
        for node in nodes:
            self.machines[node].wipe()

    def others(self, nodes):
        return [node for node in self.members if node not in nodes]
