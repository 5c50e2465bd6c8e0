import asyncio
import gzip
import signal
import subprocess
from collections import Counter
from itertools import islice
from random import Random

import pytest

from anyk import AnykError, Mesh
from anyk.deploy.layout.topology import grid, within_radius
from support import ROOT
from support.live import lines_for, running

LAYOUT = within_radius(grid(4, 3).positions, 1.5)
QUICK = {"round_s": 0.02, "rounds": 40}


@pytest.fixture(scope="module")
def lines():
    """150 readings of each of the Intel lab's motes 1 to 4, each after its mote's id."""
    path = ROOT.parent / "shared" / "data" / "intel-lab" / "data.txt.gz"
    if not path.exists():
        return lines_for("1234", 150, Random(1))
    with gzip.open(path) as file:
        rows = [line.split() for line in file]
    return sorted(
        b" ".join([mote, *row])
        for mote in b"1 2 3 4".split()
        for row in islice((row for row in rows if row[3:4] == [mote]), 150)
    )


@pytest.mark.parametrize(
    ("scheme", "options"),
    [("growth", QUICK), ("uncoded", QUICK), ("ltcds1", {}), ("ltcds2", {}), ("fountain", {})],
)
@pytest.mark.slow
def test_real_readings_come_back_exact_or_not_at_all(make_mesh, lines, scheme, options):
    mesh = make_mesh(LAYOUT, scheme=scheme, options=options, sources=list("1234"), any=2).up()
    mesh.send(lines, "--wait")
    assert "no set of nodes is sure" in mesh.status()["guarantee"].replace("smaller ", "")
    mesh.run("fault", "destroy", "1")
    assert mesh.collect("12") == lines

    def from_disks(nodes):
        flags = [word for node in nodes for word in ("--from-disk", mesh.data_dir(node))]
        done = mesh.run("collect", *flags, status=(0, 3))
        found = sorted(done.stdout.splitlines())
        assert not Counter(found) - Counter(lines)
        assert done.returncode == 3 or found == lines
        return found

    mesh.run("fault", "kill", *list(mesh.members)[1:])
    assert from_disks(list(mesh.members)[4:])
    from_disks(["12"])


def test_a_sink_delivers_while_the_mesh_is_still_swapping(make_mesh, rng):
    options = {"round_s": 0.05, "rounds": 10**6}
    mesh = make_mesh(grid(3, 2), scheme="growth", options=options).up()
    lines = lines_for(mesh.members, 5, rng)
    with running("collect", mesh.path, "--via", 1, "--sink", stdout=subprocess.PIPE) as sink:
        mesh.send(lines)
        assert sorted(sink.stdout.readline().rstrip() for _ in lines) == lines
        sink.send_signal(signal.SIGINT)
        assert sink.stdout.read() == b""
        assert sink.wait() == 0


def test_updates_from_the_command_line_and_from_python(make_mesh):
    mesh = make_mesh(grid(3, 2), scheme="ltcds1", sources=["1"]).up()
    api = Mesh(mesh.path)
    asyncio.run(api.send("1", [b"a", b"b", b"c"]))
    mesh.run("update", "-", "--node", 1, "--sequence", 1, "--wait", stdin=b"B\n")
    asyncio.run(api.update("1", 2, [b"C"], wait=True))
    with pytest.raises(AnykError, match="has 3 readings"):
        asyncio.run(api.update("1", 3, [b"D"]))
    assert b"serves no sink" in mesh.run("collect", "--via", 1, "--sink", status=2).stderr
    mesh.run("fault", "destroy", "1")
    assert [each.data for each in asyncio.run(api.collect("6")).readings] == [b"a", b"B", b"C"]


def test_a_perimeter_of_daemons_keeps_readings_that_are_coded_by_discus(tmp_path, make_mesh):
    mesh = make_mesh(grid(3, 3), storage=["perimeter"], sources=["1", "5"], any=2).up()

    def lines(start):
        samples = [(at, at * 7919 % 1000) for at in range(start, start + 200)]
        return [b"%d %d %d.5" % (n, at, value + n) for n in (1, 5) for at, value in samples]

    mesh.send(lines(0), "--wait")
    flags = "--field", 3, "--key", 2, "--step", "1.0", "--reference", 1
    assert b"1 now store" in mesh.run("discus", *flags, "--learn-via", 9).stderr
    mesh.send(lines(200), "--wait")
    mesh.run("discus", *flags, status=2)
    mesh.run("discus", "--off")
    assert [node["id"] for node in mesh.status()["nodes"] if not node["storage"]] == ["5"]
    mesh.keep_only("8", "9")
    assert mesh.collect("9") == sorted(lines(0) + lines(200))
