import asyncio
from contextlib import closing

import pytest
from msgspec import msgpack

from anyk.common import limits
from anyk.common.config.schema import read_toml
from anyk.common.config.settings import Tuning
from anyk.common.data.packets import PacketId
from anyk.common.data.rows import Block
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from anyk.common.errors import AnykError, DamagedError, InputError
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.pages import Page
from anyk.common.tables.fields import number_in
from anyk.common.wire.requests import (
    REPLY,
    RESULT,
    WIRE_VERSION,
    Append,
    Describe,
    Description,
    Stored,
)
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.query.relay import Answer
from anyk.node.protocol.query.rights import Role
from support.simulated import Sim


def answer_to(sim, frame, role=Role.OPERATOR):
    node = sim.machines["1"].node
    node.on_call(b"client", frame, now := node.host.timers.now, role)
    ((_, result),) = node.drain(now).results
    return REPLY.decode(RESULT.decode(result).reply)


def test_too_many_requests_are_told_to_come_again_and_starve_no_other_role():
    sim, describe = Sim(grid(1, 1), tuning=Tuning(requests_per_s=10)), [WIRE_VERSION, 1, [], [1]]
    replies = [answer_to(sim, encode(describe), Role.SENDER) for _ in range(30)]
    assert 20 <= sum(isinstance(each, Description) for each in replies) <= 21
    assert "at most 10 requests a second" in replies[-1].reason
    assert isinstance(answer_to(sim, encode(describe)), Description)

    async def ask_often(patience_s):
        with closing(sim.client("1")) as client:
            calls = (client.call(Describe(), Description, (), patience_s) for _ in range(100))
            return await asyncio.gather(*calls)

    assert len(sim.run(ask_often(60))) == 100
    with pytest.raises(RefusedError, match="requests_per_s"):
        sim.run(ask_often(1))


def test_a_message_or_a_path_that_is_too_long():
    sim = Sim(grid(1, 1))
    with pytest.raises(AnykError, match="at most 8,388,608 bytes"):
        sim.call("1", Append(1, 0, Samples([bytes(limits.FRAME_BYTES)])), Stored)
    with pytest.raises(RefusedError, match="batch is over the limit"):
        sim.call("1", Append(1, 0, Samples([bytes(50_000)] * 50)), Stored)
    call = [WIRE_VERSION, 1, ["1"] * (limits.ROUTE_HOPS + 1), [1]]
    assert "length <= 4096" in answer_to(sim, encode(call)).reason


def test_deep_nesting(tmp_path):
    call = b"\x95" + encode([WIRE_VERSION, 1, [], [1]])[1:] + b"\x91" * 10**6
    assert "recursion" in answer_to(Sim(grid(1, 1)), call).reason
    assert number_in(b"[" * 10**5, "x") is None
    (config := tmp_path / "node.toml").write_text("a = " + "[" * 10**5)
    with pytest.raises(InputError, match="nested too deeply"):
        read_toml(config)


def test_too_many_coefficients():
    names = [PacketId("1", 0, at, 0) for at in range(limits.SOURCES + 1)]
    with pytest.raises(DamagedError, match="length <= 65536"):
        REPLY.decode(encode(Page([Block(1, 1, names, [], [])], None)))


def test_a_neighbour_of_another_version_is_named_in_the_log():
    node = Sim(grid(2, 1)).machines["1"].node
    node.on_frame("2", msgpack.encode([2, "whatever it says"]), 1.0)
    ((_, warning),) = node.drain(1.0).warnings
    assert "node '2': wire versions 2 and 1 do not match; upgrade" in warning


def test_a_config_s_keys_may_be_in_any_case(tmp_path):
    (config := tmp_path / "node.toml").write_text('ID = "Barn"\n[[Neighbors]]\nId = "Shed"')
    assert read_toml(config) == {"id": "Barn", "neighbors": [{"id": "Shed"}]}
    config.write_text('ID = "Barn"\nid = "Shed"')
    with pytest.raises(InputError, match="sets id twice"):
        read_toml(config)


def test_a_neighbour_cannot_answer_a_client_unasked():
    sim, heard = Sim(grid(2, 1)), []
    sim.world.clients[b""] = heard.append
    sim.machines["2"].node.host.send("1", Answer(b"", 1, [], encode(Stored(1, 1, 1))))
    sim.world.run_for(5)
    assert sim.total("messages_received")
    assert not heard
