import subprocess
import sys

from anyk.common.data.packets import Decoded, PacketId
from anyk.common.data.rows import Block
from anyk.common.storage.quorum import Quorum, ask_while, outvote_false_rows

NAMES = [PacketId(source, 1, 0, 0) for source in "abcd"]
CLEAN, FALSE = Decoded([], [], []), Decoded([], [], NAMES[:1])


class Nodes:
    """`count` nodes, of which at most two answer each round."""

    def __init__(self, count):
        self.count, self.answered, self.rounds = count, 0, []

    async def ask(self, wanted):
        self.rounds.append(wanted)
        found = min(wanted, 2, self.count - self.answered)
        self.answered += found
        return bool(found)


def rows(*coefficients):
    return [Block(5, 1, NAMES, list(map(bytes, coefficients)), [bytes(2)] * len(coefficients))]


async def test_each_round_asks_only_as_many_as_are_lacking():
    nodes = Nodes(9)
    await ask_while(lambda: 5 - nodes.answered, nodes.ask)
    assert nodes.rounds == [5, 3, 1]
    await ask_while(lambda: 4 - nodes.answered, nodes.ask)
    assert nodes.rounds == [5, 3, 1]


async def test_asking_stops_when_no_node_is_left():
    nodes = Nodes(3)
    await ask_while(lambda: 5 - nodes.answered, nodes.ask)
    assert nodes.rounds == [5, 3, 2]


async def test_spare_rows_double_until_every_packet_verifies():
    nodes, results = Nodes(99), iter([FALSE, FALSE, CLEAN])
    assert await outvote_false_rows(FALSE, results.__next__, nodes.ask) is CLEAN
    assert nodes.rounds == [2, 4, 8]


async def test_a_clean_decode_asks_nobody_and_a_false_one_stands_when_nodes_run_out():
    nodes = Nodes(2)
    assert await outvote_false_rows(CLEAN, lambda: FALSE, nodes.ask) is CLEAN
    assert not nodes.rounds
    assert await outvote_false_rows(FALSE, lambda: FALSE, nodes.ask) is FALSE
    assert nodes.rounds == [2, 4]


def test_a_witness_has_rows_and_no_gap_in_the_generation():
    quorum, some = Quorum(5), rows([1, 0, 0, 0])
    quorum.add("old", some, gaps_through=4)
    quorum.add("late", some, gaps_through=5)
    quorum.add("unknown", some)
    quorum.add("empty", [], gaps_through=0)
    assert quorum.witnesses == {"old"}
    assert quorum.named == set(NAMES)


def test_only_independent_rows_lower_the_count_of_nodes_short():
    quorum = Quorum(5)
    assert quorum.nodes_short(2) == 0
    quorum.add("1", rows([1, 1, 0, 0]))
    assert [quorum.nodes_short(per_node) for per_node in (1, 2, 3)] == [3, 2, 1]
    quorum.add("2", rows([2, 2, 0, 0]))
    assert quorum.nodes_short(1) == 3
    quorum.add("3", rows([0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]))
    assert quorum.nodes_short(1) == 0
    # Each of the five rows is entered once, however often the system is looked at.
    assert quorum.system.payload_bytes == 5 * 2


def test_numpy_is_loaded_only_to_solve():
    script = """
import sys
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import Block
from anyk.common.storage.quorum import Quorum
quorum = Quorum(1)
quorum.add("1", [Block.plain(Packet(PacketId("1", 0, 0, 0), 1, bytes(2)))])
quorum.nodes_short(1, lambda _: False)
assert "numpy" not in sys.modules
quorum.nodes_short(1)
assert "numpy" in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
