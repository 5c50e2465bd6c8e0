from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from anyk.common.codes.decoding.sliced import SlicedSystem
from anyk.common.data import slices
from anyk.common.data.packets import Body, PacketId, seal, segment_version, unabridged, verify
from anyk.common.data.rows import Block, Slicing
from anyk.common.errors import DamagedError
from anyk.common.gf import GF256, GF65536
from anyk.common.keys import Certificate, Identity

AUTHORITY, SOURCE = (Identity(bytes([byte]) * 32) for byte in range(2))
CERTIFICATE = Certificate.issue(AUTHORITY, "7", SOURCE.public_key)
COUNTS = st.integers(0, 300) | st.integers(0, 2**62)
PACKETS = st.builds(
    lambda *fields: seal(Body(CERTIFICATE, *fields), SOURCE),
    COUNTS,
    COUNTS,
    st.just(3),
    COUNTS,
    st.binary(max_size=300) | st.integers(0, 70).map(bytes),
    st.sampled_from([0, 1, segment_version(1, 5), segment_version(2, 2**20)]),
    st.integers(0, 200) | st.integers(0, 2**30 - 1),
)
PACKET = seal(Body(CERTIFICATE, 1, 2, 3, 4, Random(1).randbytes(99)), SOURCE)


def block_of(node, packets, count, field=GF65536):
    seed, data = slices.seed_of(b"mesh", node), [each.abridged() for each in packets]
    (row,) = slices.combine(data, count, [seed], field)
    payloads = slices.split(row, [slices.slice_bytes(len(each), count) for each in data])
    parts = dict(zip((each.id for each in packets), payloads, strict=True))
    return Block.sliced(3, field, Slicing(count, seed, (CERTIFICATE,)), parts)


def solved(blocks):
    def prove(name, raw):
        try:
            packet = verify(raw, AUTHORITY.public_key)
        except DamagedError:
            return None
        return packet if packet.id == name else None

    system = SlicedSystem()
    for node, block in blocks:
        block.check_shape()
        system.add(block, node)
    return system.solve(prove, set())


@given(PACKETS)
def test_an_abridged_packet_comes_back_to_the_byte(packet):
    abridged = packet.abridged()
    assert unabridged(abridged, packet.id, 3, CERTIFICATE) == packet.raw
    assert len(abridged) < len(packet.raw) - 100


@pytest.mark.parametrize("field", ["incarnation", "sequence", "digest", "generation"])
def test_an_abridged_packet_verifies_under_no_other_name(field):
    name = PACKET.id if field == "generation" else replace(PACKET.id, **{field: 9})
    raw = unabridged(PACKET.abridged(), name, 3 + (field == "generation"), CERTIFICATE)
    with pytest.raises(DamagedError):
        verify(raw, AUTHORITY.public_key)


@given(st.lists(PACKETS, min_size=1, max_size=4, unique_by=lambda p: p.id), st.integers(1, 20))
def test_exactly_m_nodes_decode_and_repeated_rows_add_nothing(packets, count):
    blocks = [(str(node), block_of(str(node), packets, count)) for node in range(count)]
    assert set(solved(blocks).packets) == set(packets)
    short = solved(2 * blocks[1:])
    assert (short.packets, short.unverified, short.liars) == ([], [], set())


def test_a_slice_does_not_depend_on_its_batch():
    other = seal(Body(CERTIFICATE, 1, 3, 3, 5, bytes(500)), SOURCE)
    assert block_of("a", [other, PACKET], 3).payloads[1] == block_of("a", [PACKET], 3).payloads[0]


@pytest.mark.parametrize("field", [GF256, GF65536])
@pytest.mark.parametrize("liar", range(6))
@pytest.mark.parametrize("lie", ["payload", "seed"])
def test_a_false_row_is_outvoted_and_its_node_named(field, liar, lie):
    blocks = [(str(node), block_of(str(node), [PACKET], 4, field)) for node in range(6)]
    true = blocks[liar][1]
    lies = {
        "payload": replace(true, payloads=[true.payloads[0][::-1]]),
        "seed": replace(true, slicing=replace(true.slicing, seed=5)),
    }
    blocks[liar] = str(liar), lies[lie]
    decoded = solved(blocks)
    assert (decoded.packets, decoded.liars) == ([PACKET], {str(liar)})
    alone = solved([blocks[liar], *(blocks[:liar] + blocks[liar + 1 :])[:3]])
    assert (alone.packets, alone.unverified, alone.liars) == ([], [PACKET.id], set())


def test_rows_that_were_cut_in_other_ways_do_not_combine():
    mixed = [(node, block_of(node, [PACKET], 2 + (node > "a"))) for node in "abc"]
    assert solved(mixed).undetermined == [PACKET.id]
    decoded = solved([*mixed, ("d", block_of("d", [PACKET], 3))])
    assert (decoded.packets, decoded.slice_counts) == ([PACKET], {PACKET.id: 3})


def test_rows_that_were_opened_late_do_not_count_for_earlier_packets():
    names = [PacketId(source, 1, 0, 0) for source in "abcd"]
    late = [b"\1\2\3\4", b"\0\5\6\7", b"\0\0\0\1", b"\0\0\0\2"]
    in_turn = [b"\1\2\3\4", b"\0\5\6\7", b"\0\0\1\1", b"\0\0\0\2"]
    assert Block(1, 1, names, late, [b""] * 4).nodes_needed == 2
    assert Block(1, 1, names, in_turn, [b""] * 4).nodes_needed == 1
    assert Block(1, 1, names, in_turn[:1], [b""]).nodes_needed == 4
