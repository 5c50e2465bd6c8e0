"""Messages that decode, but whose numbers no honest node would send."""

from anyk.deploy.layout.topology import grid
from anyk.node.protocol.membership.generations import Newest
from support.simulated import Sim

LARGEST = 2**62


def tell(sim, sender, receiver, *messages):
    """In one segment."""
    for message in messages:
        sim.machines[sender].node.host.send(receiver, message)
    sim.world.wake(sim.machines[sender], sim.world.now)
    sim.world.run_for(0.1)


def test_a_malformed_message_does_not_take_its_segment_with_it():
    sim = Sim(grid(2, 1))
    tell(sim, "1", "2", Newest(LARGEST + 1), Newest(7))
    assert sim.total("malformed_messages") == 1
    assert sim.machines["2"].node.describe().newest_generation == 7
