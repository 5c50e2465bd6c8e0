"""A scenario, played in the simulator."""

from anyk.common.impairments import LinkModel
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.faults.play import Listener, Performance, Sample
from anyk.lab.faults.scenario import Scenario
from anyk.lab.sim.mesh import SimulatedMesh, SimulatedSupervisor
from anyk.lab.sim.snapshot import Snapshots
from anyk.lab.sim.world import GOOD_LINKS, World


def simulate(
    blueprint: Blueprint,
    seed: int,
    scenario: Scenario,
    links: LinkModel = GOOD_LINKS,
    listener: Listener | None = None,
) -> list[Sample]:
    world = World(blueprint, seed, links)
    world.await_links()
    mesh, supervisor = SimulatedMesh(world), SimulatedSupervisor(world)
    viewer = Snapshots(mesh, scenario.collect_via)
    show = Performance(mesh, supervisor, scenario, 1, listener or Listener(), viewer)
    return mesh.run(show.play())
