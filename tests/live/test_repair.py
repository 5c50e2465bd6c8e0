import asyncio
import json
import signal
import subprocess
from itertools import combinations

import pytest

from anyk import Mesh
from anyk.deploy.layout.topology import grid, ring
from anyk.deploy.membership import add_node
from anyk.deploy.targets import local
from support.live import lines_for, running, wait_for


def put(mesh, content, name, *flags):
    done = mesh.run("put", "-", "--name", name, "--json", *flags, stdin=content)
    return json.loads(done.stdout)["holders"]


def from_disks(mesh, name, nodes):
    flags = [word for node in nodes for word in ("--from-disk", mesh.data_dir(node))]
    return mesh.run("get", name, *flags, "-o", "-").stdout


@pytest.mark.parametrize(
    ("layout", "k", "code", "share"),
    [((2, 2), 2, "msr", 3 / 4), ((7, 2), 7, "msr", 13 / 49), ((7, 2), 7, "mbr", 26 / 140)],
)
def test_a_repair_downloads_what_the_theory_says(make_mesh, rng, layout, k, code, share):
    mesh, content = make_mesh(grid(*layout)).up(), rng.randbytes(16_000_000)
    holders = put(mesh, content, "f", "--n", len(mesh.members), "--k", k, "--code", code)
    assert sorted(holders) == sorted(mesh.members)
    local.destroy(mesh, ["1"])
    mesh.up()
    (repair,) = json.loads(mesh.run("repair", "--json").stdout)["repairs"]
    assert (repair["name"], repair["node"]) == ("f", "1")
    # Every frame that has reached it since it was wiped, whatever for.
    received = mesh.describe("1").counters["bytes_received"]
    assert 1 < repair["bytes_downloaded"] / (share * len(content)) < 1.03
    assert repair["bytes_downloaded"] < 1.001 * received < 1.05 * share * len(content)
    mesh.keep_only(*(str(number) for number in range(1, k + 1)))
    assert from_disks(mesh, "f", map(str, range(1, k + 1))) == content


@pytest.mark.slow
def test_readings_and_files_survive_replacing_every_node(make_mesh, rng):
    mesh = make_mesh(grid(3, 2), any=2, source_count=5).up()
    lines, files = lines_for(mesh.sources, 20, rng), {c: rng.randbytes(99_999) for c in ("0", "1")}
    mesh.send(lines, "--wait")
    for code, content in files.items():
        put(mesh, content, code, "--k", 2, "--code", code)
    for node in mesh.members:
        local.destroy(mesh, [node])
        mesh.up()
        done = json.loads(mesh.run("repair", "--json").stdout)
        assert sorted((each["name"], each["node"]) for each in done["repairs"]) == [
            (name, node) for name in files
        ]
    assert mesh.status()["can_lose"] == {"readings": 4, "files": 4}
    local.down(mesh, mesh.members)
    for nodes in rng.sample(list(combinations(mesh.members, 2)), 3):
        assert mesh.collect(disks=nodes, status=(0, 3)) == lines
        assert {name: from_disks(mesh, name, nodes) for name in files} == files


@pytest.mark.slow
def test_an_added_node_takes_the_place_of_a_dead_one_unasked(make_mesh, rng, tmp_path):
    mesh = make_mesh(grid(3, 1), any=2, sources=["1"], repair_after_s=3).up()
    lines, file = lines_for("1", 9, rng), tmp_path / "frame.jpg"
    mesh.send(lines, "--wait")
    file.write_bytes(content := rng.randbytes(9999))
    asyncio.run(Mesh(mesh.path).put("frame", file, k=2))
    local.destroy(mesh, ["1"])
    add_node(mesh, "new", neighbors=["3"], is_source=False)
    mesh.up("new")
    wait_for(lambda: mesh.describe("new").counters.get("repairs") == 2, every_s=0.2)
    local.destroy(mesh, ["2"])
    assert mesh.collect("new", status=(0, 3)) == lines
    asyncio.run(Mesh(mesh.path).get("frame", tmp_path / "back", "new"))
    assert (tmp_path / "back").read_bytes() == content


def test_names_are_text_and_never_paths(make_mesh, tmp_path):
    mesh, names = make_mesh(grid(2, 1)).up(), ["../../x", str(tmp_path / "y"), "a\x1b[2J\n", "é ."]
    before = set(tmp_path.rglob("*"))
    for name in names:
        put(mesh, name.encode(), name)
    listed = json.loads(mesh.run("ls", "--json").stdout)["files"]
    assert [each["name"] for each in listed] == sorted(names)
    assert b"\x1b" not in mesh.run("ls").stdout
    assert mesh.run("get", names[0], "--via", 2, "-o", "-").stdout == names[0].encode()
    mesh.run("rm", names[0])
    (kept := tmp_path / "kept").write_text("as it was")
    mesh.run("get", names[0], "--via", 2, "-o", kept, status=2)
    assert kept.read_text() == "as it was"
    assert set(tmp_path.rglob("*")) - before == {kept}
    for bad in (["--name", ""], ["--name", "x" * 1025], ["--n", 3], ["--k", 2], ["--code", "x"]):
        mesh.run("put", kept, *bad, status=2)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_put_shows_nothing(make_mesh, tmp_path, number):
    mesh, file = make_mesh(grid(3, 1)).up(), tmp_path / "large"
    put(mesh, b"the old one", "large")
    with file.open("wb") as sparse:
        sparse.write(b"x")
        sparse.truncate(2**30)
    with running("put", mesh.path, file, "--replace", stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: mesh.describe("1").store_bytes > 2**21)
        process.send_signal(number)
        assert process.wait()
    assert mesh.run("get", "large", "--via", 1, "-o", "-").stdout == b"the old one"
    if number == signal.SIGINT:
        wait_for(lambda: mesh.describe("1").store_bytes < 2**20)


def test_a_node_that_a_file_cannot_do_without_is_not_retired(make_mesh):
    mesh = make_mesh(ring(4), any=1).up()
    put(mesh, b"x", "f", "--k", 3)
    assert b"anyk repair" in mesh.run("remove", "1").stderr
    assert b"cannot do without" in mesh.run("remove", "2", status=1).stderr
