"""Has one simulated node say what it likes, and revokes it."""

from anyk.common.keys import Revocation
from anyk.common.wire.requests import Done, Revoke


def say(sim, liar, *messages, to=None):
    host = sim.machines[liar].node.host
    for message in messages:
        host.send_to_each(to or list(host.links.up), message)
    sim.world.wake(sim.machines[liar], sim.world.now)
    sim.world.run_for(0.1)


def revoke(sim, liar, via):
    sim.stop([liar])
    key = sim.machines[liar].profile.identity.public_key
    sim.call(via, Revoke([Revocation.issue(sim.world.authority, key)]), Done)
    sim.world.run_for(0.1)


def charges(sim):
    nodes = (machine.node for machine in sim.machines.values() if machine.node)
    return {(each.node, each.charge) for node in nodes for each in node.host.suspicions.all}
