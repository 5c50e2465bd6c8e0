from functools import reduce
from random import Random

import pytest
from msgspec.structs import replace

from anyk.collector.decode.sink import Sink
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.data.rows import Block
from anyk.lab.experiments.common import CentralEncoder


@pytest.mark.parametrize("method", ["peeling", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_it_gives_each_packet_as_soon_as_a_batch_decoder_could(method, seed):
    rng = Random(seed)
    encoder = CentralEncoder(24, rng)
    sink, seen, found = Sink(encoder.mesh_key, method), [], []
    for _ in range(50):
        seen.append(encoder.codeword(rng.choice([1, 2, 2, 3, 3, 4, 5])))
        found += sink.absorb(seen[-1])
        expected = LinearSystem(seen, method).solve(encoder.mesh_key).packets
        assert sorted(found, key=lambda packet: packet.id) == expected
    assert found


def test_elimination_finds_what_peeling_cannot(rng):
    encoder = CentralEncoder(3, rng)
    a, b, c = {each.packets[0]: each for each in map(encoder.codeword, [1] * 50)}.values()
    codewords = [a.xor(b), b.xor(c), reduce(Block.xor, [a, b, c])]
    for method, count in (("peeling", 0), ("auto", 3)):
        sink = Sink(encoder.mesh_key, method)
        assert sum(len(sink.absorb(each)) for each in codewords) == count


def test_a_false_codeword_gives_nothing_and_spoils_nothing(rng):
    encoder = CentralEncoder(1, rng)
    sink, true = Sink(encoder.mesh_key), encoder.codeword(1)
    assert not sink.absorb(replace(true, payloads=[true.payloads[0][::-1]]))
    assert sink.false_codewords == 1
    assert sink.absorb(true) == [true.as_packet()]
