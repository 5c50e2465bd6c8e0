"""Boot 7 seals packets 0 to 5. A copy of its card, made after packet 1, goes on in boot 9."""

from random import Random

import pytest

from anyk.collector.decode.ledger import Ledger
from anyk.collector.decode.report import Report
from anyk.common.data.packets import PacketId, segment_version
from anyk.common.data.ranges import Ranges
from anyk.common.storage.holdings import Acquainted, Holding, Holdings, Keeping
from support.compacting import Compacting

ORIGINAL, COPY, RESTARTED_COPY = [7] * 6, [7, 7, 9, 9, 9, 9], [7, 7, 9, 9, 4, 4]


def packets(boots):
    names = [PacketId("a", 1, at, boot << 32 | boot + at) for at, boot in enumerate(boots)]
    return [(name, name.lineage()) for name in names]


def segment(boots):
    last, checksum = packets(boots)[-1][0], 0
    for boot in boots:
        checksum = last.checksum_with(checksum, boot, 1)
    name = PacketId("a", 1, last.sequence, last.digest, segment_version(1, len(boots), checksum))
    earlier = [(boot, boots.count(boot)) for boot in dict.fromkeys(boots)][:-1]
    return name, name.lineage(earlier)


def has(name, came):
    ledger = Ledger()
    for each in came:
        ledger.note_packet(*each)
    return ledger.has_packet(name, Ranges())


@pytest.mark.parametrize("sought", [ORIGINAL, COPY, RESTARTED_COPY])
@pytest.mark.parametrize("came", [ORIGINAL, COPY, RESTARTED_COPY])
def test_only_its_own_packets_stand_for_a_segment_and_the_reverse(sought, came):
    assert has(segment(sought)[0], packets(came)) == (sought == came)
    found = [has(name, [segment(came)]) for name, _ in packets(sought)]
    assert found == [mine == theirs for mine, theirs in zip(sought, came, strict=True)]


@pytest.mark.parametrize("sought", [ORIGINAL, COPY, RESTARTED_COPY])
def test_namesakes_beside_its_own_packets_do_no_harm(sought):
    assert has(segment(sought)[0], packets(ORIGINAL) + packets(COPY) + packets(RESTARTED_COPY))


@pytest.mark.parametrize(
    ("sought", "came", "lost"),
    [
        (ORIGINAL, ORIGINAL[:2], (2, 6)),
        (ORIGINAL, COPY, (2, 6)),
        (ORIGINAL, [9] * 6, (0, 6)),
        (ORIGINAL, [9] * 3, (0, 6)),
        (RESTARTED_COPY, ORIGINAL, (2, 6)),
        ([7, 7, 7, 7, 4, 4], ORIGINAL[:4], (4, 6)),
    ],
)
def test_a_lost_segment_s_packets_are_all_named_though_namesakes_came(sought, came, lost):
    report = Report(Compacting(sources=["1"]))
    for name, lineage in packets(came):
        report.note_packet(1, name, lineage, name.sequence, 1)
    if came == ORIGINAL:
        holding = Holding("a", 1, contested=Ranges.between(2, 6))
        report.survey.add("1", Holdings([holding], True, (), (), Acquainted(Keeping(), {})))
    report.note_undecoded(2, segment(sought)[0])
    assert [each.packets for each in report.losses] == [Ranges.between(*lost)]


@pytest.mark.parametrize(
    ("came", "left_over", "namesakes"),
    [
        (RESTARTED_COPY, [0, 2], []),
        (RESTARTED_COPY, [1, 3, 4], []),
        (ORIGINAL, [0, 2], [0, 2]),
        (ORIGINAL, [5], [5]),
    ],
)
def test_a_lost_segment_s_own_packets_are_no_namesakes_though_contested(came, left_over, namesakes):
    ledger = Ledger()
    for number in left_over:
        ledger.note_packet(*packets(came)[number])
    found = ledger.coverage.namesakes(segment(RESTARTED_COPY)[0], Ranges.of(left_over))
    assert found & ledger.packets == Ranges.of(namesakes)


def test_namesakes_in_the_middle_of_a_segment_do_not_stand_for_it():
    assert not has(segment(RESTARTED_COPY)[0], packets(ORIGINAL) + packets(RESTARTED_COPY)[4:])


def test_copies_that_restart_for_every_packet_vouch_for_no_third():
    rng = Random(1)
    one, other, third = ([rng.randrange(1, 2**30) for _ in range(48)] for _ in range(3))
    came = packets(one) + packets(other) + packets(third)[-1:]
    assert not has(segment(third)[0], came)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_copy_s_card_does_not_vouch_for_what_the_other_copy_spread(restarts):
    """No node sees packets of both copies, so none is contested."""
    sim = Compacting(any=3, sources=["1"], compact_after_s=600)
    sim.trickle(2)
    backup = sim.back_up("1")
    for _ in range(3):
        sim.trickle(1)
        if restarts:
            sim.put_back("1", sim.back_up("1"))
    sim.world.run_for(900)
    assert sim.levels("23") == {1}
    sim.stop("23456")
    sim.put_back("1", backup)
    for _ in range(4):
        sim.send("1", readings=1, wait=False)
        sim.world.run_for(30)
    found, report = sim.from_disks("12")
    assert sim.sent - found
    assert not report.is_complete
    found, report = sim.from_disks("1234")
    assert (found, report.is_complete) == (sim.sent, True)


def test_old_rows_are_known_to_be_in_a_segment_that_spans_restarts(tmp_path):
    sim = Compacting(any=3, sources=["1"], compact_after_s=600)
    for _ in range(4):
        sim.trickle(1)
        sim.put_back("1", sim.back_up("1"))
    sim.world.run_for(30)
    sim.stop("6")
    sim.world.run_for(3000)
    assert (sim.levels("2345"), sim.levels("6")) == ({1}, {0})
    found, report = sim.from_disks("3456")
    assert (found, report.is_complete) == (sim.sent, True)
    sim.assert_archived(tmp_path / "archive", via="5")
