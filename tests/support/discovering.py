"""A simulated mesh whose nodes count one another."""

from dataclasses import replace

from anyk.common.config.settings import Parameters
from anyk.deploy.layout.blueprint import draw_up
from support.simulated import Sim


def told_nothing(topology, tuning=None, **choices):
    """As if beacons had just shown each node its neighbours."""
    blueprint = replace(draw_up(topology, **choices), parameters=Parameters.model_validate({}))
    sim = Sim(blueprint, tuning=tuning)
    for machine in sim.machines.values():
        machine.profile = replace(machine.profile, neighbors={}, discovers=True)
        restart(sim, machine)
    for node, machine in sim.machines.items():
        for other in topology.neighbors[node]:
            machine.node.neighborhood.meet(other, topology.positions[other])
        machine.resume()
    return sim


def restart(sim, machine):
    machine.cut_power()
    machine.boot()
    sim.world.run_for(0.01)


def sizes(sim):
    return {machine.node.describe().size for machine in sim.machines.values() if machine.node}


def counts(sim):
    return {(size.storage_count, size.source_count) for size in sizes(sim)}
