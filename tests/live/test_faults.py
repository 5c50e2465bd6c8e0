import json

import pytest

from anyk.common.config.settings import Tuning
from anyk.common.impairments import Impairments
from anyk.common.net.rpc import RefusedError
from anyk.common.wire.requests import Description, Impair
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.targets import local
from support.live import lines_for, wait_for

QUICK = Tuning(hello_s=0.3, dead_after_s=2)
SCENARIO = """
duration = "30s"
report_every = "15s"
workload = { until = "20s" }
fault = [
    { at = "2s", do = "kill", count = 1, for = "4s" },
    { at = "2s", do = "clock", nodes = ["4"], by = "-5y" },
    { at = "9s", do = "partition", count = 2, for = "2s" },
    { at = "29s", do = "disaster", radius = "30%" },
]
"""


def test_a_daemon_obeys_only_where_its_config_allows(make_mesh):
    mesh = make_mesh(grid(2, 1)).up()
    with pytest.raises(RefusedError, match="does not allow fault orders"):
        mesh.call("1", Impair(Impairments(cut=("2",))), Description)
    assert b"--allow-faults" in mesh.run("fault", "partition", "1", status=2).stderr


def test_one_line_faults(make_mesh, rng):
    mesh = make_mesh(grid(3, 1), QUICK, allow_faults=True, any=2, scheme="dec").up()
    mesh.run("fault", "partition", "1")
    wait_for(lambda: mesh.describe("2").linked == ["3"])
    local.kill(mesh, "12")
    mesh.up()
    assert mesh.status()["nodes"][0]["faults"] == ["cut off from 2"]
    lines = lines_for("1", 3, rng)
    mesh.send(lines)
    wait_for(lambda: "only 1 of the 2" in (mesh.describe("1").source.obstacle or ""))

    mesh.run("fault", "clock", "3", "--by=-40y")
    mesh.run("fault", "loss", "20%", "3")
    assert mesh.status()["nodes"][2]["faults"] == ["bad links to 2", "clock off by -1.2623e+09 s"]
    mesh.run("fault", "pause", "3")
    mesh.run("fault", "heal")
    wait_for(lambda: not mesh.describe("1").source.readings_pending)
    assert not any(node["faults"] for node in mesh.status()["nodes"])

    mesh.run("fault", "destroy", "1")
    mesh.run("fault", "corrupt", "2", "--rows", "100%")
    assert mesh.collect("2") == lines
    assert mesh.describe("2").counters["records_damaged"]
    mesh.run("fault", "restart")
    assert mesh.describe("1").source.readings_acknowledged == 0


@pytest.mark.slow
def test_a_scenario_goes_the_same_way_live_and_simulated(make_mesh, tmp_path):
    # Under a tree, the count would depend on which node each run happens to elect.
    mesh = make_mesh(grid(3, 3), allow_faults=True, epoch_s=4, scheme="dec").up()
    (tmp_path / "day.toml").write_text(SCENARIO)
    live, simulated = (
        json.loads(mesh.run("fault", tmp_path / "day.toml", "--json", *flags).stdout)[-1]
        for flags in ([], ["--simulate"])
    )
    assert live.pop("transmissions") == pytest.approx(simulated.pop("transmissions"), rel=0.15)
    assert live == simulated
    assert live["recovered"] == live["acknowledged"] == 176


def test_a_mesh_with_an_isolated_node_works(make_mesh, rng):
    mesh = make_mesh(Topology.of(dict.fromkeys("1234"), ["12", "23"])).up()
    lines = lines_for("123", 3, rng)
    mesh.send(lines, "--wait")
    assert mesh.collect("3") == lines


def test_a_daemon_that_lies_is_named_and_not_counted_until_it_is_revoked(make_mesh, rng):
    mesh = make_mesh(grid(2, 2), QUICK, allow_faults=True, any=2).up()
    assert b"'fib' is not one of" in mesh.run("fault", "lie", "4", "fib", status=2).stderr
    mesh.run("fault", "lie", "4", "hold")
    wait_for(lambda: len(mesh.describe("4").linked) == 2)
    sent = []

    def is_named():
        sent.extend(lines := lines_for("123", 1, rng))
        mesh.send(lines, "--wait")
        return any(not each["is_counted"] for each in mesh.status()["suspects"])

    wait_for(is_named, patience_s=240)
    assert mesh.status()["can_lose"]["readings"] == 1
    assert b"Node 4 may be lying, and its shares are not counted." in mesh.run("status").stdout
    assert sorted(mesh.collect("4")) == sorted(sent)
    mesh.run("revoke", "4")
    wait_for(lambda: not mesh.status()["suspects"])
