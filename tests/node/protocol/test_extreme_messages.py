"""Messages that decode, but whose numbers no honest node would send."""

from anyk.common import limits
from anyk.common.encoding import Codec, encode
from anyk.common.storage.fragments import Fragment, Plan
from anyk.common.storage.records import Size
from anyk.common.wire.file_requests import Reserve
from anyk.common.wire.requests import Describe, Description, Refusal
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.gossip.agreement import Agreement, ColumnSpans, Span
from anyk.node.protocol.gossip.exchanges import Homeward
from anyk.node.protocol.gossip.mass import NO_MASS
from anyk.node.protocol.gossip.size_estimator import _size
from anyk.node.protocol.membership.generations import Newest
from anyk.node.protocol.membership.sizing import Grown
from anyk.node.protocol.routing.router import NextDoor
from anyk.node.protocol.schemes.fountain import Pull
from anyk.node.protocol.schemes.ltcds2 import WalkEstimator
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.walks import Walker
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


def test_sums_of_reported_counts_can_still_be_sent():
    sim, report = Sim(grid(2, 1), scheme="fountain"), DeliveryReport()
    for _ in range(5):
        tell(sim, "1", "2", Pull(1, 0, [], NextDoor(), walked=LARGEST))
        report.add(DeliveryReport(LARGEST, LARGEST))
    assert sim.call("2", Describe(), Description).counters["pull_steps_walked"]
    assert Codec(DeliveryReport).decode(encode(report)) == report


def test_any_audit_gives_a_size_that_can_be_sent():
    column = ColumnSpans(Span(1, 1e140), Span(0, 1), Span(-1e140, 1e140))
    size = _size(0, Agreement(1e12, 0, Span(0, 1), (column,) * 4))
    assert Codec(Size).decode(encode(size)) == size


def test_a_region_without_extent_stops_no_node():
    sim = Sim(grid(3, 3), scheme="dec-unicast", source_count=1, storage=["perimeter"])
    tell(sim, "1", "2", Grown(Size(1, 8, 1, (0, 0, 0, 0))))
    assert not sim.send(wait=False)
    sim.world.run_for(6)


def test_claimed_hops_leave_no_timers_behind():
    sim = Sim(grid(2, 1))
    tell(sim, "1", "2", *[Homeward(1, 0, NO_MASS, [], True, LARGEST)] * 100)
    sim.world.run_for(400)
    assert len(sim.machines["2"].node.host.timers) < 50


def test_no_walker_is_sent_on_for_ever():
    options = {"visits": 2, "corrects_bias": False}
    sim, stops = Sim(grid(2, 1), scheme="ltcds2", options=options), []
    sim.machines["1"].node.host.handlers[Walker] = lambda _, walker: stops.append(walker.stop_at)
    stray = Walker(1, "stranger", 1, b"", stop_at=LARGEST)
    tell(sim, "1", "2", stray, Walker(1, "stranger", 1, b"", steps=LARGEST))
    assert not sim.send(["2"], wait=False)
    sim.world.run_for(6)
    assert len(stops) == 2
    assert max(stops) <= 2**24


def test_an_estimator_remembers_only_so_many_walkers():
    estimator = WalkEstimator()
    for walk in range(limits.SOURCES + 10):
        estimator.observe(Walker(walk, str(walk), 1, b""), 0.0, 1, 2)
    assert len(estimator.sources) == len(estimator._visits) == limits.SOURCES


def test_a_client_cannot_plant_a_plan_for_a_repair_to_resume():
    node = Sim(grid(2, 1)).machines["1"].node
    reply = node.obey(Reserve((1, 1), Fragment(1, b"", 1, plan=Plan(1, [], b"")), 0))
    assert isinstance(reply, Refusal)
    assert not node.repair.files.index
