import json
from random import Random

import pytest

import anyk
from anyk.common.config.settings import Tuning
from anyk.lab.sensor_costs import sensor_costs
from bench.replay import replay
from support.live import anyk as run


def weather(count, seed=0):
    rng = Random(seed)
    rows = ([b"%.3f" % rng.gauss(20, 0.3) for _ in range(8)] for _ in range(count))
    return [b"%d,%s,ok" % (at, b",".join(row)) for at, row in enumerate(rows)]


def test_the_plan_foresees_the_simulated_disk_and_busiest_link():
    mesh = anyk.simulate(anyk.Design(grid=(4, 2), any=3, compact_after_s=120))
    span_s, rng = 24 * 120, Random(1)

    def span():
        count = span_s // 30
        phases = {source: rng.uniform(0, 29) for source in mesh.sources}
        lines = {source: weather(count, source) for source in mesh.sources}
        timed = [(30 * at + phases[s], s, lines[s][at]) for s in lines for at in range(count)]
        return replay(mesh, sorted(timed), 0)[1]

    def rows_and_originals():
        mesh.sleep(span_s + 300)
        disks = [machine.disk for machine in mesh._world.machines.values()]
        keys = [(d, k) for d in disks for t in (b"r", b"K") for k in d.keys(t, t + b"\xff", 10**6)]
        return sum(len(key) + len(disk.get(key)) for disk, key in keys) / len(disks)

    traffic = span()
    plan = sensor_costs(weather(2000), 30, mesh._world.blueprint.parameters, Tuning().store_bytes)
    spans_a_day = 86_400 / span_s
    busiest = max(traffic.by_link.values()) * spans_a_day
    assert plan.busiest_link_bytes_per_day == pytest.approx(busiest, rel=0.25)
    assert plan.disk_bytes_per_day == pytest.approx(rows_and_originals() * spans_a_day, rel=0.25)


def test_a_sample_shows_what_compression_saves(tmp_path):
    lines = weather(3000)
    (tmp_path / "sample").write_bytes(b"\r\n".join(lines))
    sampled = json.loads(run("plan", "--sample", tmp_path / "sample", "--json").stdout)["readings"]
    size = round(sampled["reading_bytes"])
    bound = json.loads(run("plan", "--reading-size", size, "--json").stdout)["readings"]
    assert sampled["reading_bytes"] == sum(map(len, lines)) / len(lines)
    assert 2 * sampled["disk_bytes_per_day"] < bound["disk_bytes_per_day"]
    assert bound["days_until_full"] == pytest.approx(2**32 / bound["disk_bytes_per_day"], rel=0.01)


def test_readings_and_churn_are_planned_together():
    text = run("plan", "--reading-size", 100, "--every", "1m", "--preset", "planetlab").stdout
    assert b"Busiest link" in text
    assert b"anyk init --any" in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), b"--sample or --reading-size"),
        (("--reading-size", "1MB"), b"at most"),
        (("--reading-size", 10, "--every", 0), b"--every"),
        (("--reading-size", 10, "--any", 51), b"lower it"),
    ],
)
def test_bad_flags_are_explained(flags, cause):
    assert cause in run("plan", *flags, status=2).stderr
