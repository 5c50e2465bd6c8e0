from itertools import count
from random import Random

import pytest

from anyk.client.upload import send_all
from anyk.collector.collect import Origin, collect_from, collect_once
from anyk.collector.query.filter import Filter
from anyk.common.data.headers import packed
from anyk.common.data.parts import split
from anyk.common.data.samples import Samples, runs_of
from anyk.common.data.topics import topic_matches
from anyk.common.storage.records import ROWS
from anyk.common.tables.header import Header
from anyk.lab.sim.cards import Cards
from support.compacting import DAY_S, Compacting

HOUR_US = 3600 * 10**6
TOPICS = ["", "house/celsius", "house/humidity", "shed/celsius", "shed/door/open"]
TOKENS = count(1000)


def send(sim, source, samples):
    sim.run(send_all(sim, {source: samples}, wait=True, token=next(TOKENS)))


def history(hours, first_hour=0):
    """Two readings a minute, which do not compress to nothing."""
    rng, places = Random(first_hour), range(120 * first_hour, 120 * (first_hour + hours))
    data = [b"%d %.3f %.3f" % (at, rng.random(), rng.random()) for at in places]
    return Samples(data, [at * HOUR_US // 120 for at in places])


def collect(sim, cards=None, **wanted):
    found, wanted = [], Filter(**wanted)
    if cards:
        work = collect_from(sim, Cards(sim.world, cards), found.extend, ask_all=True, wanted=wanted)
    else:
        work = collect_once(sim, Origin(["6"]), found.extend, wanted=wanted)
    report = sim.run(work)
    assert report.readings == len(found)
    return sorted(found, key=lambda r: (r.source, r.topic or "", r.time_us, r.sequence)), report


def expected(everything, since_us, until_us, sources, topics, latest):
    found = [
        r
        for r in everything
        if (since_us or 0) <= r.time_us < (until_us or 2**62) and r.source in (sources or "12")
        if not topics or any(topic_matches(each, r.topic) for each in topics)
    ]
    return list({(r.source, r.topic): r for r in found}.values()) if latest else found


@pytest.mark.parametrize(
    ("seed", "scheme", "choices"),
    [
        *((seed, "slices", {}) for seed in range(4)),
        (4, "dec", {}),
        (5, "mix", {}),
        (6, "slices", {"compact_after_s": 0}),
    ],
)
def test_a_filter_gives_just_what_it_would_pick_from_everything(seed, scheme, choices):
    """With topics that come and go, backlogs, restarts, large readings and both levels."""
    sim, rng, now_us = Compacting(scheme, **choices), Random(seed), 100 * HOUR_US
    for step in range(30):
        source, size = rng.choice("12"), rng.choice([1, 1, 1, 3, 400])
        now_us += rng.randrange(2) * HOUR_US
        start_us = now_us - rng.choice([0, 0, 0, 50 * HOUR_US])
        topics = rng.choices(rng.sample(TOPICS, rng.randint(1, 3)), k=size)
        times_us = [start_us + rng.choice([0, at * 10**6]) for at in range(size)]
        send(sim, source, Samples([rng.randbytes(8) for _ in topics], times_us, topics))
        if step == 11:
            parts = split(rng.randbytes(130_000), "cam", now_us, sim.config.mesh.reading_bytes)
            send(sim, source, Samples.join(list(parts)))
        if rng.random() < 0.1:
            sim.put_back(source, sim.back_up(source))
        sim.world.run_for(DAY_S if step == 8 else rng.choice([0, 0, 0, 15]))
        if step == 29:
            sim.wipe("1")
        if step % 6 == 5:
            everything, _ = collect(sim)
            for latest in True, True, True, False, False:
                since_us, until_us = sorted(rng.sample(range(50 * HOUR_US, now_us + 1, HOUR_US), 2))
                wanted = {
                    "since_us": rng.choice([None, None, since_us]),
                    "until_us": rng.choice([None, None, until_us]),
                    "sources": rng.choice([[], [], ["1"], ["2"]]),
                    "topics": rng.choice([[], [], ["#"], ["+/celsius", "cam"], ["shed/#"]]),
                    "latest": latest,
                }
                found, report = collect(sim, rng.choice([None, "345"]), **wanted)
                assert found == expected(everything, **wanted), wanted
                assert (report.is_complete, report.problems) == (True, []), wanted


@pytest.mark.parametrize("compacts", [False, True])
def test_a_dead_source_s_hour_costs_a_small_share_of_all(compacts):
    sim = Compacting(compact_after_s=3600)
    for source in "12":
        send(sim, source, history(24 * 20))
    if compacts:
        sim.compact()
    sim.wipe("1")
    found, report = collect(sim, since_us=200 * HOUR_US, until_us=201 * HOUR_US, sources=["1"])
    assert [each.data.split()[0] for each in found] == [b"%d" % n for n in range(24_000, 24_120)]
    assert report.is_complete
    assert 0 < report.bytes_fetched < collect(sim)[1].bytes_fetched / 10


def test_a_topic_that_a_segment_lacks_is_not_fetched():
    sim = Compacting(compact_after_s=3600)
    rows = history(24)
    send(sim, "1", Samples(rows.data, rows.times_us, ["house/celsius"] * len(rows)))
    send(sim, "2", Samples([b"1"], [5], ["shed/door"]))
    found, report = collect(sim, topics=["shed/+"])
    assert [each.data for each in found] == [b"1"]
    assert report.bytes_fetched < collect(sim, topics=["house/+"])[1].bytes_fetched / 5
    assert not any(b"celsius" in name.summary for name in sim.names())


@pytest.mark.parametrize("compacts", [False, True])
def test_the_latest_readings_cost_no_more_with_a_hundred_times_the_history(compacts):
    def cost(hours):
        sim = Compacting(compact_after_s=3600)
        for source in "12":
            send(sim, source, history(hours))
        if compacts:
            sim.compact()
        sim.wipe("1")
        found, report = collect(sim, latest=True)
        assert [each.data for each in found] == history(hours).data[-1:] * 2
        return report.bytes_fetched

    assert cost(100) < 2 * cost(1)


def test_the_latest_readings_cost_no_more_after_days_at_a_sensor_s_pace():
    sim, costs = Compacting(), []
    for packets in 2, 198:
        sim.trickle(packets, gap_s=3)
        costs.append(collect(sim, latest=True)[1].bytes_fetched)
    assert sim.levels() == {0, 1, 2}
    assert costs[1] < 2 * costs[0]


def lose_all_but_one_slice(sim, generation):
    for node in "3456":
        disk = sim.machines[node].disk
        for key in list(ROWS.keys(disk, within=(generation,))) if node != "6" else ():
            ROWS.delete(disk, key)
        disk.sync()


def test_complete_speaks_of_the_range_asked_for():
    sim = Compacting(compact_after_s=3600, sources=["1"])
    for first_hour in 0, 1, 2:
        rows = history(1, first_hour)
        send(sim, "1", Samples([sim.rng.randbytes(12) for _ in rows.data], rows.times_us))
    lose_all_but_one_slice(sim, 2)
    for hour, is_whole in enumerate([True, False, True]):
        found, report = collect(sim, "3456", since_us=hour * HOUR_US, until_us=(hour + 1) * HOUR_US)
        assert (len(found), report.is_complete) == (120 * is_whole, is_whole)
    assert collect(sim, "3456", latest=True)[1].is_complete
    # Of a packet that no node names, the time is unknown.
    assert not collect(sim, "345", until_us=HOUR_US)[1].is_complete
    assert not collect(sim, "345", since_us=HOUR_US, until_us=2 * HOUR_US)[1].is_complete


def test_if_the_newest_packet_is_lost_the_one_before_is_given_as_incomplete():
    sim = Compacting(compact_after_s=3600, sources=["1"])
    for value in range(3):
        send(sim, "1", Samples([b"%d" % value], [value]))
    lose_all_but_one_slice(sim, 3)
    found, report = collect(sim, "6345", latest=True)
    assert ([each.data for each in found], report.is_complete) == ([b"1"], False)


@pytest.mark.parametrize("last", ["heading", "part"])
def test_a_heading_or_half_a_large_reading_hides_no_latest_value(last):
    sim = Compacting(compact_after_s=3600, sources=["1"])
    send(sim, "1", Samples([b"21.5"], [1], ["log"]))
    names = packed(Header(("celsius",)), is_heading=True)
    heading = Samples([b"celsius"], [2], ["log"], runs_of([names]))
    send(sim, "1", heading if last == "heading" else next(split(bytes(99), "log", 2, 64)))
    found, report = collect(sim, latest=True)
    assert ([each.data for each in found], report.is_complete) == ([b"21.5"], True)
    assert len(report.problems) == (last == "part")


def test_a_reading_sent_after_a_large_one_of_the_same_time_is_the_latest():
    sim = Compacting(compact_after_s=3600, sources=["1"])
    send(sim, "1", Samples.join(list(split(bytes(60), "cam", 5, 64))))
    send(sim, "1", Samples([last := sim.rng.randbytes(1500)], [5], ["cam"]))
    assert [each.data for each in collect(sim, latest=True)[0]] == [last]


def test_a_large_reading_that_is_not_asked_for_is_not_called_partial():
    sim = Compacting(compact_after_s=3600, sources=["1"])
    first, second = split(bytes(60), "cam", 1, 64)
    send(sim, "1", first)
    send(sim, "1", Samples.join([second, Samples([b"new"], [2], ["cam"])]))
    for wanted in {"since_us": 2}, {"latest": True}:
        found, report = collect(sim, **wanted)
        assert ([each.data for each in found], report.problems) == ([b"new"], [])


def test_asking_for_one_source_does_not_make_too_few_nodes_enough():
    """Node 3 cannot rule out that source 1 has sent more while source 2 did."""
    sim = Compacting("uncoded", compact_after_s=0)
    for source in "122":
        send(sim, source, Samples([b"1"]))
        sim.world.run_for(5)
    verdicts = [collect(sim, "3", sources=each)[1].is_complete for each in ([], ["1"], ["2"])]
    assert verdicts == [False, False, True]
