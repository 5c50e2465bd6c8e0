from collections import Counter
from contextlib import closing

import pytest
from msgspec.structs import replace

from anyk.client.compaction import compact
from anyk.client.upload import Upload
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into
from anyk.common.codes.discus.coding import Rate
from anyk.common.config.schema import Reference
from anyk.common.data.samples import Samples
from anyk.deploy.discus import learn_rates, make_coding, tell_sources
from anyk.deploy.layout.topology import grid
from anyk.lab.sim.revocation import replace_keys
from anyk.node.protocol.query.rights import Role
from bench import discus as intel
from support import shared_data
from support.simulated import Sim

CODING = make_coding("2", "1", "0.01")


def send(sim, source, lines):
    async def work():
        with closing(Upload(sim, sim.rng.getrandbits(60))) as upload:
            await upload.add(source, Samples(lines))
            await upload.finish()
            await upload.wait_until_spread()

    sim.sent.update((source, line) for line in lines)
    sim.run(work())


def shaking(sim, start=0, count=500):
    """Two sensors on one machine: each sample is new, but both get much the same."""
    motion = {at: sim.rng.uniform(-300, 300) for at in range(start, start + count)}
    return [
        [f"{at} {value + sim.rng.gauss(bias, 0.02):.2f}".encode() for at, value in motion.items()]
        for bias in (0, 7)
    ]


def correlated(rate=None):
    sim = Sim(grid(3, 1), any=1, sources=["1", "2"])
    codings = {"1": CODING, "2": replace(CODING, rate=rate or Rate("1", 5, 2))}
    assert not sim.run(tell_sources(sim, codings))
    return sim


def test_a_learned_rate_is_sent_back_outlasts_a_restart_and_saves_bytes():
    sim = Sim(grid(3, 1), any=1, sources=["1", "2"])
    for source, lines in zip("12", shaking(sim), strict=True):
        send(sim, source, lines)
    (learned,) = sim.run(learn_rates(sim, "3", CODING, ["1"])).values()
    assert learned.bits_per_sample < 5.5
    sim.run(tell_sources(sim, {"1": CODING, "2": replace(CODING, rate=learned.rate)}))
    sim.stop("2")
    sim.start("2")
    before = sim.machines["3"].disk.used_bytes
    whole, coded = shaking(sim, 500)
    send(sim, "2", coded)
    between = sim.machines["3"].disk.used_bytes
    send(sim, "1", whole)
    assert between - before < 0.7 * (sim.machines["3"].disk.used_bytes - between)
    found, report = sim.collect("3")
    assert (found, report.is_complete) == (sim.sent, True)


def test_a_packet_decodes_against_a_reference_from_before_the_key_was_replaced():
    sim = correlated()
    whole, coded = shaking(sim)
    send(sim, "1", whole)
    sim.run(replace_keys(sim, [Role.COLLECTOR], sim.rng))
    send(sim, "2", coded)
    found, report = sim.collect("3")
    assert (found, report.is_complete) == (sim.sent, True)


def test_a_packet_that_strays_is_a_named_gap():
    sim = correlated()
    for start in (0, 500, 1000):
        whole, coded = shaking(sim, start)
        send(sim, "1", whole)
        if start == 500:
            coded = lost = shaking(sim, start)[1]
        send(sim, "2", coded)
    found, report = sim.collect("3")
    assert found == sim.sent - Counter(("2", line) for line in lost)
    assert not report.is_complete
    assert report.as_json()["sources"]["2"]["missing"][0]["readings"] == [(500, 999)]
    assert "packet 1 of node 2 does not decode against the readings of node 1" in report.problems[0]


def test_an_archive_keeps_a_packet_until_its_reference_comes(tmp_path):
    sim = correlated()
    whole, coded = shaking(sim)
    for source, lines, count in (("2", coded, 0), ("1", whole, 1000)):
        send(sim, source, lines)
        with closing(Archive(tmp_path / "archive", sim)) as archive:
            report = sim.run(collect_into(archive, sim, Origin(["3"])))
            found = Counter((r.source, r.data) for _, batch in archive.batches() for r in batch)
        assert (report.readings, report.is_complete) == (count, bool(count))
    assert found == sim.sent


@pytest.mark.parametrize("odd", [b"\0", b"9 \xff", b"9 9999999999999.25", b"x" * 62_976], ids=len)
def test_what_does_not_fit_stays_whole(odd):
    sim = correlated()
    whole, coded = shaking(sim, count=20)
    send(sim, "1", whole)
    send(sim, "2", [*coded, odd])
    assert sim.collect("3")[0] == sim.sent


def test_the_intel_temperatures_round_trip_exactly():
    motes = intel.load(shared_data("intel-lab"), 4)
    sim = Sim(grid(3, 2), any=2)
    lines = {node: [each.data for each in motes[node]] for node in "12346"}
    for node, each in lines.items():
        send(sim, node, each)
    learned = sim.run(learn_rates(sim, "5", intel.CODING, ["1"]))
    assert sorted(learned) == list("2346")
    codings = {node: replace(intel.CODING, rate=each.rate) for node, each in learned.items()}
    sim.run(tell_sources(sim, codings | {"1": intel.CODING}))
    for node, each in lines.items():
        send(sim, node, each)
    found, report = sim.collect("5")
    assert (found, report.is_complete) == (sim.sent, True)


def test_a_reference_that_has_lost_its_disk_still_serves():
    sim = correlated()
    sim.config = sim.config.model_copy(
        update={"references": [Reference(id="1", field="2", key="1")]}
    )
    sim.renew("1")
    for source, lines in zip("12", shaking(sim), strict=True):
        send(sim, source, lines)
    assert sim.collect("3")[0] == sim.sent


def test_compaction_leaves_coded_packets_and_their_references_decodable(tmp_path):
    sim = correlated()
    for start in range(0, 120, 20):
        for source, lines in zip("12", shaking(sim, start, 20), strict=True):
            send(sim, source, lines)
    assert not sim.run(compact(sim, sim.rng)).troubles
    sim.world.run_for(2 * 86_400)
    found, report = sim.from_disks("3")
    assert (found, report.is_complete) == (sim.sent, True)
    with closing(Archive(tmp_path / "archive", sim)) as archive:
        report = sim.run(collect_into(archive, sim, Origin(["3"])))
    assert (report.readings, report.is_complete) == (sim.sent.total(), True)
