from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw, msgpack

from anyk.common.encoding import encode
from anyk.common.requests import REPLY, RESULT
from anyk.deploy.topology import grid
from support.simulated import Sim

VALUES = st.recursive(
    st.none() | st.integers(-1, 12) | st.floats() | st.binary(max_size=8) | st.sampled_from("123"),
    lambda inner: st.lists(inner, max_size=5),
)


@given(st.lists(st.tuples(st.integers(0, 12), st.lists(VALUES, max_size=5)), max_size=5))
def test_no_message_from_a_neighbour_stops_a_node(messages):
    sim = Sim(grid(2, 1))
    for tag, fields in messages:
        sim.machines["1"].node.host.links.send("2", Raw(encode([tag, *fields])), False)
        sim.world.run_for(0.2)
    assert not sim.send()


@given(st.binary(max_size=40) | VALUES.map(msgpack.encode))
def test_a_malformed_frame_is_counted(frame):
    sim = Sim(grid(2, 1))
    node = sim.machines["1"].node
    node.on_frame("2", frame, 1.0)
    node.on_call(b"client", frame, 1.0)
    assert node.host.counters["malformed_messages"] == 2


def test_a_client_of_another_version_is_told_so():
    node = Sim(grid(1, 1)).machines["1"].node
    node.on_call(b"client", msgpack.encode([2, "whatever it says"]), 1.0)
    ((_, result),) = node.drain(1.0).results
    assert "wire versions 2 and 1 do not match" in REPLY.decode(RESULT.decode(result).reply).reason
