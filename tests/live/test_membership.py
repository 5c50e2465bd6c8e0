import asyncio
import gzip
import json
from statistics import fmean

import pytest

from anyk import Mesh
from anyk.common.config.schema import Subscription
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.membership import add_node
from anyk.deploy.targets import local
from support import shared_data
from support.layouts import REAL_LAYOUTS
from support.live import lines_for, wait_for


def test_a_mesh_grown_from_20_to_40_keeps_its_promise(make_mesh, rng):
    mesh = make_mesh(grid(5, 4), any=7).up()
    pids, old = {node: mesh.pid(node) for node in mesh.members}, lines_for(mesh.members, 2, rng)
    mesh.send(old, "--wait")
    mesh.run("add", "21", "--position", "0,4")
    mesh.reload()
    for index in range(21, 40):
        add_node(mesh, str(index + 1), position=(index % 5, index // 5))
    mesh.up()
    assert {node: mesh.pid(node) for node in pids} == pids
    estimates = [node["estimates"] for node in mesh.status()["nodes"]]
    assert {(each["storage_count"], each["source_count"], each["any"]) for each in estimates} == {
        (40, 40, 7)
    }
    new = lines_for(mesh.members, 2, rng)
    mesh.send(new, "--wait")
    local.kill(mesh, mesh.members)
    ids = list(mesh.members)
    for nodes in (ids[:7], ids[-7:], *(rng.sample(ids, 7) for _ in range(4))):
        assert set(new) <= set(mesh.collect(disks=nodes, status=(0, 3))) <= {*old, *new}


def test_a_retired_node_leaves_its_readings_and_is_not_waited_for(make_mesh, rng):
    mesh = make_mesh(grid(3, 2), any=2, epoch_s=1000, lost_after_s=1000).up()
    lines = lines_for("6", 3, rng)
    mesh.send(lines)
    mesh.run("remove", "6")
    mesh.reload()
    assert (mesh.path / "retired/6/data/store.sqlite").exists()
    wait_for(lambda: mesh.describe("1").size.storage_count == 5)
    later = lines_for("1", 3, rng)
    mesh.send(later, "--wait")
    assert mesh.collect("3") == sorted(lines + later)
    assert b"falls apart" in mesh.run("remove", "2", status=2).stderr
    local.kill(mesh, ["3"])
    assert b"--force" in mesh.run("remove", "3", status=1).stderr
    mesh.run("remove", "3", "--force")
    assert b"up and linked" in mesh.run("add", "6").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["1"], "already"),
        (["x", "--position", "50,50"], "no node is within 1"),
        (["x", "--position", "1;2"], "not a position"),
        (["x", "--neighbors", "9"], "no node '9'"),
        (["a\tb"], "will not do"),
    ],
)
def test_a_bad_addition_changes_nothing(make_mesh, words, message):
    mesh = make_mesh(grid(2, 1))
    before = {path: path.is_file() and path.read_bytes() for path in mesh.path.rglob("*")}
    assert message in mesh.run("add", *words, status=2).stderr.decode()
    assert {path: path.is_file() and path.read_bytes() for path in mesh.path.rglob("*")} == before


def test_a_new_node_is_set_up_like_its_neighbours(make_mesh):
    mqtt = Subscription(broker="127.0.0.1:1", topics=["farm/{id}/#"])
    unlocated = Topology.of(dict.fromkeys("ab"), [("a", "b")])
    mesh = make_mesh(unlocated, allow_faults=True, settings={"mqtt": mqtt})
    add_node(mesh, "../c")
    config = mesh.config_of("../c")
    assert (config.allow_faults, config.mqtt.topics) == (True, ["farm/..%2Fc/#"])
    assert [peer.id for peer in mesh.config_of("a").neighbors] == ["b", "../c"]


def test_an_average_from_the_command_line_and_from_python(make_mesh):
    mesh = make_mesh(grid(3, 1)).up()
    mesh.send([b"1;1,5", b"2;9", b"2;2,5", b"3;n/a"])
    done = mesh.run("average", "--via", 3, "--field", 2, "--json")
    expected = {"mean": 2, "variance": 0.25, "sum": 4, "count": 2, "min": 1.5, "max": 2.5}
    result = json.loads(done.stdout)
    assert {name: result[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert b"Left out 1 source" in done.stderr
    assert b"column's number" in mesh.run("average", "--via", 3, "--field", "t", status=3).stderr
    mesh.run("average", "--via", 3, "--field", 0, status=2)
    weighted = asyncio.run(Mesh(mesh.path).average("1", 2, weights=[{"1": 2, "2": -1}]))
    assert weighted.projections == pytest.approx([0.5], abs=1e-4)


@pytest.mark.slow
def test_54_daemons_average_the_intel_temperatures(make_mesh):
    mesh, last = make_mesh(REAL_LAYOUTS["Intel lab, 10 m"](), epoch_s=1e6).up(), {}
    with gzip.open(shared_data("intel-lab/data.txt.gz")) as file:
        for line in file:
            if len(cells := line.split()) > 4 and cells[3].decode() in mesh.members:
                last.setdefault(cells[3], []).append(line)
    mesh.run("send", "-", "--by", 4, stdin=b"".join(b"".join(x[-3:]) for x in last.values()))
    truth = fmean(float(lines[-1].split()[4]) for lines in last.values())
    for via in ("1", "16", "50"):
        result = json.loads(mesh.run("average", "--via", via, "--field", 5, "--json").stdout)
        assert result["mean"] == pytest.approx(truth, abs=1e-4)
        assert (result["count"], result["left_out"]) == (len(last), 54 - len(last))
