import csv
import io
import json
import math
from random import Random

import pytest
from distributed import LocalCluster

from anyk.common.impairments import Channel, LinkModel
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.layout.topology import grid, random_geometric
from anyk.lab.sim.disk import Disk, DiskFullError
from anyk.lab.sim.store import measure_store
from support import shared_data
from support.live import anyk
from support.simulated import Sim

SWEEP = (
    "sim sweep store --grid 4x3 --trials 20 --vary scheme=dec,replicate --vary any=3,4 --seeds 1..2"
)


def test_a_power_cut_keeps_only_what_was_synced():
    disk = Disk()
    disk.put(b"a", b"1")
    disk.put(b"b", b"2")
    disk.sync()
    disk.put(b"a", b"changed")
    disk.delete(b"b")
    disk.put(b"c", b"3")
    disk.capacity_bytes = 4
    with pytest.raises(DiskFullError):
        disk.sync()
    disk.lose_unsynced()
    assert {key: disk.get(key) for key in disk.keys(b"", b"z", 9)} == {b"a": b"1", b"b": b"2"}
    assert disk.used_bytes == 2


def test_a_channel_loses_repeats_and_queues():
    rng, channel = Random(1), Channel()
    copies = [
        len(channel.delays(LinkModel(loss=0.2, duplication=0.5), 1, 0, rng)) for _ in range(5000)
    ]
    assert [copies.count(n) / 5000 for n in range(3)] == pytest.approx([0.2, 0.4, 0.4], abs=0.03)
    slow = LinkModel(delay_s=1, bytes_per_s=100)
    assert [channel.delays(slow, 600, 0, rng) for _ in range(3)] == [[7], [13], []]


def test_sim_store_from_the_command_line():
    def run(*flags):
        return json.loads(
            anyk(
                "sim",
                "store",
                "--grid",
                "4x4",
                "--source-count",
                4,
                "--trials",
                30,
                "--json",
                *flags,
            ).stdout
        )

    result = run("--query", "nearest", "--scheme", "dec")
    assert (result["success_rate"], result["wrong_readings"], result["transmissions"]) == (1, 0, 60)
    assert run("--query-size", 3)["success_rate"] == 0
    assert run("--loss", "20%")["success_rate"] == 1


@pytest.mark.parametrize("query", ["random", "nearest"])
def test_the_default_decodes_from_exactly_m_nodes_of_the_intel_lab(query):
    places = shared_data("intel-lab/mote_locs.txt")
    blueprint = blueprint_of(Design(positions=places, radius=10, any=18, source_count=3))
    result = measure_store(blueprint, 1, query=query, trials=500)
    assert (result["scheme"], result["success_rate"], result["wrong_readings"]) == ("slices", 1, 0)
    assert measure_store(blueprint, 1, query=query, query_size=17, trials=20)["success_rate"] == 0


def test_multicast_to_some_nodes_decodes_from_exactly_m():
    blueprint = draw_up(random_geometric(240, None, 1), source_count=70, scheme="dec")
    result = measure_store(blueprint, 1, query="nearest", trials=50)
    assert result["success_rate"] == 1
    assert result["transmissions"] < 0.6 * 70 * 239


def test_replicas_take_the_same_space_and_survive_as_chance_says():
    result = measure_store(draw_up(grid(6, 5), scheme="replicate"), 1, trials=300)
    expected = 1 - math.comb(27, 10) / math.comb(30, 10)
    assert result["share_recovered"] == pytest.approx(expected, abs=0.02)
    sim = Sim(grid(4, 3), scheme="replicate")
    sim.send()
    assert sum(len(sim.blocks(node)) for node in sim.members) == 12 * 3
    assert sim.collect("1")[0] == sim.sent


def test_a_sweep_gives_the_same_tidy_rows_on_processes_and_on_dask():
    local = anyk(*SWEEP.split(), "--jobs", 2).stdout
    rows = list(csv.DictReader(io.StringIO(local.decode())))
    assert [(row["scheme"], row["any"], row["seed"]) for row in rows] == [
        (scheme, enough, seed)
        for scheme in ("dec", "replicate")
        for enough in "34"
        for seed in "12"
    ]
    assert [row["success_rate"] == "1.0" for row in rows] == [True] * 4 + [False] * 4
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as dask:
        assert anyk(*SWEEP.split(), "--scheduler", dask.scheduler_address).stdout == local
        assert dask.scheduler.n_tasks == 8
