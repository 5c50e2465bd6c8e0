from collections import Counter
from contextlib import closing
from random import Random

import pytest

from anyk.client.upload import send_all
from anyk.collector.archive.database import Archive
from anyk.collector.collect import Origin, collect_into, collect_once
from anyk.common.data.parts import PART_MARK, split
from anyk.common.data.samples import Samples
from support.compacting import DAY_S, Compacting

SNAPSHOT, TEXT = Random(1).randbytes(300_000), b"a line of a log\n" * 20_000


def send(sim, *batches):
    sim.run(send_all(sim, {"1": Samples.join(batches)}, wait=True, token=sim.rng.getrandbits(50)))


def parts_of(sim, data, time_us=5):
    return list(split(data, "cam", time_us, sim.config.mesh.reading_bytes))


def both_ways(sim, path):
    """From the mesh at once, and from an archive that adds to what it has."""
    found = []
    report = sim.run(collect_once(sim, Origin(["6"]), found.extend))
    with closing(Archive(path / "archive", sim)) as archive:
        archived = sim.run(collect_into(archive, sim, Origin(["6"])))
        assert Counter(r for _, batch in archive.batches() for r in batch) == Counter(found)
        assert archive.unsigned_readings == 0
    for each in report, archived:
        assert each.is_complete
        assert each.readings == each.as_json()["sources"]["1"]["readings"] == len(found)
    assert report.problems == archived.problems
    return [(r.time_us, r.topic, r.data) for r in found], report.problems


@pytest.mark.parametrize("data", [SNAPSHOT, TEXT], ids=["random", "text"])
def test_a_large_reading_comes_whole_and_once(data, tmp_path):
    sim = Compacting()
    before, after = Samples([b"before"], [1]), Samples([b"after"], [9])
    send(sim, before, *parts_of(sim, data), *parts_of(sim, data, 6), after)
    expected = [(1, None, b"before"), (5, "cam", data), (6, "cam", data), (9, None, b"after")]
    assert both_ways(sim, tmp_path) == (expected, [])
    sim.world.run_for(2 * DAY_S)
    assert both_ways(sim, tmp_path) == (expected, [])


def test_parts_wait_for_the_rest(tmp_path):
    sim = Compacting()
    *most, last = parts_of(sim, SNAPSHOT)
    send(sim, *most)
    found, (problem,) = both_ways(sim, tmp_path)
    assert (found, "1 large reading only in part" in problem) == ([], True)
    send(sim, last)
    assert both_ways(sim, tmp_path) == ([(5, "cam", SNAPSHOT)], [])


def test_a_reading_that_only_has_the_topic_of_parts_is_kept(tmp_path):
    sim = Compacting()
    send(sim, Samples([b"21.5"], [1], [PART_MARK]))
    assert both_ways(sim, tmp_path) == ([(1, PART_MARK, b"21.5")], [])
