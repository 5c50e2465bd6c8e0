from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from anyk.client.upload import send_all
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.common.data.headers import packed, unpacked
from anyk.common.data.packets import Contents
from anyk.common.data.samples import Samples, runs_of
from anyk.common.tables.fields import number_in
from anyk.common.tables.header import Header
from support.compacting import DAY_S, Compacting

ONE = Header(("mote", "Celsius (°C)", "humidity"), (), ",")
OTHER = Header(("mote", "humidity", "celsius"), ("", "%", "°C"), ";", has_decimal_commas=True)


def samples_with(headers):
    data = [b"%d" % at for at in range(len(headers))]
    return Samples(data, list(range(len(headers))), [], runs_of(headers))


@given(st.lists(st.sampled_from([b"", b"a", b"b" * 99]), max_size=12), st.integers(0, 13))
def test_each_reading_keeps_its_header_however_a_batch_is_cut_and_packed(headers, cut):
    samples = samples_with(headers)
    assert list(samples[:cut].header_of_each()) == headers[:cut]
    assert list(samples[cut:].header_of_each()) == headers[cut:]
    assert Samples.join([samples[:cut], samples[cut:]]) == samples
    assert Samples.unpack(samples.pack()) == Contents.of(samples).unpacked() == samples
    assert samples.count_within(samples[:cut].size_bytes) == len(headers[:cut])


@pytest.mark.parametrize("runs", [[(2, b"a")], [(1, b"a"), (0, b"b")], [(0, b"a"), (0, b"b")]])
def test_runs_that_do_not_fit_the_readings_are_refused(runs):
    with pytest.raises(ValueError, match="out of order"):
        Samples([b"1", b"2"], headers=runs)


def test_a_header_is_packed_whole_and_a_malformed_one_says_nothing():
    assert unpacked(packed(OTHER, is_heading=True)) == (OTHER, True)
    assert packed(Header()) == b""
    assert unpacked(b"") == unpacked(b"\x93\x01") == (Header(), False)


def test_a_column_is_found_by_name_wherever_it_stands():
    assert number_in(b"1,20.5,50", "celsius", header=ONE) == 20.5
    assert number_in(b"2;50;20,500", "celsius", header=OTHER) == 20.5
    assert number_in(b"2;50", "celsius", header=OTHER) is None
    assert number_in(b"1,20.5,50", "celsius") is None


def test_headers_outlast_compaction_and_the_archive(tmp_path):
    sim, headers = Compacting(), [packed(ONE)] * 2 + [b""] + [packed(OTHER)] * 3
    for token in range(4):
        sim.run(send_all(sim, {"1": samples_with(headers)}, wait=True, token=token))
    for stage, levels in enumerate(({0}, {1})):
        assert sim.levels() == levels
        found = []
        sim.run(collect_once(sim, Origin(["6"]), found.extend))
        assert [each.header for each in found] == headers * 4
        for name in "kept", f"fresh-{stage}":
            with closing(Archive(tmp_path / name, sim)) as archive:
                sim.run(collect_into(archive, sim, Origin(["6"])))
                assert [each for _, batch in archive.batches() for each in batch] == found
        sim.world.run_for(2 * DAY_S)
