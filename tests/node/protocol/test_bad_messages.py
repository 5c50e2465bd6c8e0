from collections import Counter, deque
from functools import partial
from itertools import count
from random import Random
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import msgpack
from msgspec.structs import replace

from anyk.common.data.samples import Samples
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.wire.averages import Field, Question
from anyk.common.wire.file_requests import RepairNow
from anyk.common.wire.requests import (
    REPLY,
    RESULT,
    WIRE_VERSION,
    Append,
    Average,
    Call,
    Description,
    Impair,
    Query,
    Request,
    Seal,
)
from anyk.deploy.layout.topology import grid
from anyk.node.protocol.membership.sizing import Grown
from anyk.node.protocol.schemes import BUILT_IN
from anyk.node.protocol.schemes.growth import Swap
from anyk.node.protocol.spread.tree import Place
from support.forgery import Forger
from support.simulated import Sim

VALUES = st.recursive(
    st.none() | st.integers(-1, 12) | st.floats() | st.binary(max_size=8) | st.sampled_from("123"),
    lambda inner: st.lists(inner, max_size=5),
)
REQUEST, REQUESTS = Codec(Request), get_args(Request)
PERIMETRIC = {"topology": grid(3, 3), "source_count": 2, "storage": ["perimeter"]}
OPTIONS = {name: {"rounds": 8, "slots": 2} for name in ("growth", "uncoded")}
# A mesh believes these, and may then store nothing more. They must still not stop a node.
BELIEVED = (Grown, Place, Swap, Impair)
MODEST_GENERATIONS = {"generation": 50}
# A node works in proportion to the size that it is told.
MODEST_SIZES = {"source_count": 12, "storage_count": 12}


class Anything(list):
    carries_payload = False


class Trial:
    """A mesh at work, whose nodes and clients also send forgeries."""

    def __init__(self, scheme, seed):
        is_perimetric = seed % 2 and scheme in ("slices", "dec", "dec-unicast", "mix")
        layout = PERIMETRIC if is_perimetric else {"topology": grid(2, 2)}
        self.sim = Sim(seed=seed, scheme=scheme, any=2, options=OPTIONS.get(scheme), **layout)
        # Forged uploads take the small tokens.
        self.sim._tokens = count(2**40)
        self.world, self.rng = self.sim.world, Random(seed)
        self.nodes = list(self.sim.machines)
        self.forger = Forger(self.rng, self.nodes)
        node = self.sim.machines["1"].node
        self.kinds = [*node.host.handlers, *REQUESTS]
        self.tally, self.reached = Counter(), set()
        self._message = Codec(node.message_type)
        self._forged, self._watched = set(), set()
        self._links = deque([("1", "2")], maxlen=8)
        self._alterations = Counter()
        self._watch_all()
        # So that there is a file to repair.
        self.sim.renew(self.sim.put("file", b"content", k=1, n=3)[:1])

    def run(self, kinds, rounds, ceilings, alterations=0):
        """In each round, altered copies overtake up to `alterations` real messages of each kind."""
        self.forger.ceilings = ceilings
        self._watch_all()
        for _ in range(rounds):
            self._alterations = Counter(dict.fromkeys(kinds, alterations))
            self._start_work()
            for kind in self.rng.sample(kinds, len(kinds)):
                (self._request if kind in REQUESTS else self._tell)(self.forger.forge(kind))
                self.world.run_for(self.rng.choice((0, 0, 0.001, 0.005, 0.02)))

    def _start_work(self):
        """So that there are waves, runs and calls under way."""
        rng, token = self.rng, self.rng.getrandbits(32)
        average = Average(token, Question(Field("1"), patience_s=1))
        other = rng.choice((average, RepairNow(token, False, None)))
        node = rng.choice(self.sim.sources)
        for request in (Append(token, 0, Samples([b"21.5"])), Seal(), other):
            self.world.call(node, b"honest", encode(Call(WIRE_VERSION, token, [], request)))
        if rng.random() < 0.1:
            # It has the mesh counted.
            self.sim.machines[node].node.neighborhood._on_link_up("newcomer")

    def _tell(self, fields):
        """On a link that has just been used, in either direction."""
        sender, receiver = self.rng.sample(self.rng.choice(self._links), 2)
        if self._decode(self._message, fields):
            self.sim.machines[sender].node.host.send(receiver, Anything(fields))
            self.world.wake(self.sim.machines[sender], self.world.now)

    def _request(self, fields):
        if request := self._decode(REQUEST, fields):
            if isinstance(request, Impair):
                # A liar is another node, which this trial would not be watching.
                request.impairments = replace(request.impairments, lie=None)
                self._forged.add(encode(request))
            hops = self.rng.randrange(2) if isinstance(request, Query) else 0
            call = Call(WIRE_VERSION, 1, self.rng.choices(self.nodes, k=hops), request)
            self.world.call(self.rng.choice(self.nodes), b"forger", encode(call))

    def _decode(self, codec, fields):
        self.tally["drawn"] += 1
        try:
            forgery = codec.decode(encode(fields))
        except DamagedError:
            return None
        self.tally["decoded"] += 1
        self._forged.add(encode(forgery))
        return forgery

    def _is_honest(self, message):
        if is_forged := encode(message) in self._forged:
            self.reached.add(type(message))
        else:
            self.forger.overhear(message)
        return not is_forged

    def _watch_all(self):
        for name, machine in self.sim.machines.items():
            if machine.node not in self._watched:
                self._watch(name, machine.node)

    def _watch(self, name, node):
        def on_message(handler, neighbor, message):
            if self._is_honest(message):
                self._links.append((neighbor, name))
                if self._alterations[type(message)] and self.rng.random() < 0.3:
                    self._alterations[type(message)] -= 1
                    fields = self.forger.vary(message)
                    for _ in range(self.rng.choice((1, 1, 1, 5))):
                        if forgery := self._decode(self._message, fields):
                            handler(neighbor, forgery)
            handler(neighbor, message)

        def on_request(handler, request):
            self._is_honest(request)
            return handler(request)

        self._watched.add(node)
        for kind, handler in node.host.handlers.items():
            node.host.handlers[kind] = partial(on_message, handler)
        node.obey = partial(on_request, node.obey)
        node._relay._answer = partial(on_request, node.answer)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_no_message_or_request_stops_a_node(scheme, seed):
    trial = Trial(scheme, seed)
    trial.run([kind for kind in trial.kinds if kind not in BELIEVED], 12, MODEST_GENERATIONS)
    for source in trial.sim.sources:
        # The operator may have closed it to readings.
        trial.sim.call(source, Seal(closes_for_s=0), Description)
    assert not trial.sim.send()
    for node in trial.nodes[:3]:
        trial.run(trial.kinds, 3, MODEST_SIZES, alterations=4)
        trial.sim.stop([node])
        trial.sim.start([node])
    trial.world.run_for(3)
    assert trial.tally["decoded"] > 0.9 * trial.tally["drawn"]
    assert trial.reached == set(trial.kinds)


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_a_message_of_the_wrong_shape_is_counted(scheme):
    sim = Sim(grid(2, 1), scheme=scheme)
    host = sim.machines["1"].node.host
    # Further fields are ignored, so a message without any has no wrong shape.
    tags = [0, *(kind.__struct_config__.tag for kind in host.handlers if kind.__struct_fields__)]
    for tag in tags:
        host.send("2", Anything([tag, {}]))
        sim.world.wake(sim.machines["1"], sim.world.now)
        sim.world.run_for(0.2)
    assert sim.total("malformed_messages") == len(tags)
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
