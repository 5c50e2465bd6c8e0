import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from anyk.common import limits
from anyk.common.data.packets import Body, Contents, seal, verify
from anyk.common.data.samples import Samples
from anyk.common.errors import DamagedError
from anyk.common.keys import Certificate, Identity

AUTHORITY, SOURCE, OTHER = (Identity(bytes([byte]) * 32) for byte in range(3))
SAMPLES = st.tuples(st.binary(), st.integers(-(10**16), 10**17), st.text())


def packet_of(samples, signer=SOURCE, authority=AUTHORITY):
    certificate = Certificate.issue(authority, "7", SOURCE.public_key)
    columns = Samples(*([sample[index] for sample in samples] for index in range(3)))
    return seal(
        Body(
            certificate,
            1,
            2,
            3,
            40,
            Contents(columns.pack()).encrypted(SOURCE, AUTHORITY.public_key),
        ),
        signer,
    )


@given(st.lists(SAMPLES, max_size=5), st.integers(0, 9))
def test_readings_come_back_from_a_padded_packet(samples, padding):
    packet = verify(packet_of(samples).raw + bytes(2 * padding), AUTHORITY.public_key)
    assert packet == packet_of(samples)
    assert [(r.data, r.time_us, r.topic or "") for r in packet.readings(AUTHORITY)] == samples
    assert [r.sequence for r in packet.readings(AUTHORITY)] == list(range(40, 40 + len(samples)))


def test_every_flipped_bit_is_caught():
    raw = packet_of([(b"21.5", 0, "")]).raw + bytes(2)
    for bit in range(8 * len(raw)):
        with pytest.raises(DamagedError):
            verify((int.from_bytes(raw) ^ 1 << bit).to_bytes(len(raw)), AUTHORITY.public_key)


@pytest.mark.parametrize("forgery", [{"signer": OTHER}, {"authority": OTHER}])
def test_only_the_certified_key_speaks_for_a_source(forgery):
    with pytest.raises(DamagedError):
        verify(packet_of([], **forgery).raw, AUTHORITY.public_key)


def test_a_small_packet_cannot_unpack_to_a_huge_one():
    with pytest.raises(DamagedError, match="too large"):
        Samples.unpack(zstandard.compress(bytes(limits.UNPACKED_BYTES + 1)))
