import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import msgpack

from anyk.common.wire.requests import REPLY, RESULT
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.schemes import BUILT_IN
from support.simulated import Sim

VALUES = st.recursive(
    st.none() | st.integers(-1, 12) | st.floats() | st.binary(max_size=8) | st.sampled_from("123"),
    lambda inner: st.lists(inner, max_size=5),
)


class Anything(list):
    carries_payload = False


@pytest.mark.parametrize("scheme", BUILT_IN)
@settings(max_examples=30)
@given(data=st.data())
def test_no_message_from_a_neighbour_stops_a_node(scheme, data):
    sim = Sim(grid(2, 1), scheme=scheme)
    host = sim.machines["1"].node.host
    tags = st.sampled_from([0, *(kind.__struct_config__.tag for kind in host.handlers)])
    for tag, fields in data.draw(
        st.lists(st.tuples(tags, st.lists(VALUES, max_size=5)), max_size=5)
    ):
        host.send("2", Anything([tag, *fields]))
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
