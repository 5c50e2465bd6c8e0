import asyncio
from contextlib import closing

import pytest

from anyk.client.status import Watch
from anyk.common.config.schema import validate
from anyk.common.impairments import LinkModel
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.lab.faults.ledger import Ledger
from anyk.lab.faults.play import Listener, Performance
from anyk.lab.faults.scenario import Scenario, Workload
from anyk.lab.faults.views import AskingViewer, SteadyViewer
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor
from anyk.lab.sim.replay import simulate
from anyk.lab.sim.snapshot import Snapshots
from anyk.lab.sim.world import World

LINE = draw_up(grid(4, 1), any=2)


def scenario(*faults, **settings):
    return validate(Scenario, {"fault": list(faults), **settings})


def linked_mesh(links=None):
    world = World(LINE, 1, links)
    world.await_links()
    return SimulatedMesh(world)


def found_in(view):
    return sorted((each.source, each.data) for each in view.readings)


def test_a_row_does_not_depend_on_the_rows_before_it():
    def rows(every):
        faults = {"do": "slow", "delay": 0.4}, {"do": "destroy", "at": 11, "nodes": [4]}
        plan = scenario(*faults, duration=24, report_every=every, collect_via=["1"])
        return {row["time_s"]: row for row in simulate(LINE, 1, plan)}

    few, many = rows(12), rows(1)
    assert few == {12: many[12], 24: many[24]}
    # A collection over these links takes seconds, in which the packets of 5 s would be sealed.
    assert many[4]["recovered"] == 0 < many[6]["recovered"] == 20


def test_a_snapshot_takes_no_time_and_sends_nothing():
    mesh = linked_mesh()
    world = mesh.world
    with closing(Ledger(mesh, Workload(), 1)) as ledger:
        mesh.run(ledger.sense(mesh.members))
    world.run_for(6)
    before = world.now, world.total("frames_sent")
    view = mesh.run(Snapshots(mesh, ["1"]).view(Watch(mesh), list(mesh.members)))
    assert (view.up, found_in(view)) == (4, sorted(ledger.offered))
    assert (world.now, world.total("frames_sent")) == before


@pytest.mark.parametrize(
    ("fault", "via", "recovered"),
    [
        ({"do": "kill", "nodes": [2]}, None, 9),
        ({"do": "kill", "nodes": [2]}, ["1"], 3),
        ({"do": "kill", "nodes": [1]}, ["1"], 0),
        ({"do": "pause", "nodes": [2]}, ["1", "4"], 9),
        ({"do": "partition", "nodes": [1]}, ["1"], 3),
        ({"do": "loss", "rate": 1, "nodes": [3]}, ["1"], 6),
        ({"do": "lie", "kind": "stall", "nodes": [2]}, ["1"], 3),
        ({"do": "lie", "kind": "rows", "nodes": [1, 2, 3]}, None, 6),
        ({"do": "lie", "kind": "version", "nodes": [1, 2, 3]}, None, 6),
    ],
)
def test_a_snapshot_has_what_a_collector_gets_from_a_mesh_at_rest(fault, via, recovered):
    # With so few copies, each node that is out of reach shows in the count.
    blueprint = draw_up(grid(4, 1), any=4, scheme="replicate")
    plan = scenario(fault | {"at": 7}, duration=9, workload={"until": 3}, collect_via=via)
    world = World(blueprint, 1)
    world.await_links()
    mesh = SimulatedMesh(world)
    (asked,) = mesh.run(Performance(mesh, SimulatedSupervisor(world), plan, 1, Listener()).play())
    assert simulate(blueprint, 1, plan) == [asked]
    assert asked["recovered"] == recovered


def test_a_steady_view_is_the_snapshot_of_the_moment_that_it_ends():
    async def views(mesh, viewer):
        nodes, world = list(mesh.members), mesh.world
        with closing(Ledger(mesh, Workload(), 1)) as ledger, closing(Watch(mesh)) as watch:
            await ledger.sense(nodes)
            # Packets are sealed, and begin to spread, while the collector is at work.
            await asyncio.sleep(5 - world.now % 5 - 0.01)
            return await viewer.view(watch, nodes), await Snapshots(mesh, ["1"]).view(watch, nodes)

    def row(view):
        return found_in(view), {node: each.source for node, each in view.answers.items()}

    mesh = linked_mesh()
    steady, snapshot = mesh.run(views(mesh, SteadyViewer(mesh, ["1"], pytest.fail)))
    assert (row(steady), len(steady.readings), steady.is_blurred) == (row(snapshot), 4, False)
    mesh = linked_mesh()
    racing, snapshot = mesh.run(views(mesh, AskingViewer(mesh, ["1"], pytest.fail)))
    assert row(racing) != row(snapshot)


def test_a_row_of_a_mesh_that_keeps_changing_comes_with_a_warning():
    mesh, listener, warnings = linked_mesh(LinkModel(delay_s=0.3)), Listener(), []
    listener.on_warning = warnings.append
    plan, viewer = scenario(duration=5, collect_via=["1"]), SteadyViewer(mesh, ["1"], pytest.fail)
    mesh.run(Performance(mesh, SimulatedSupervisor(mesh.world), plan, 1, listener, viewer).play())
    assert warnings == ["The mesh kept changing, so the row at 5 s is not of one instant."]
