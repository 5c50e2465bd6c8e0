import gzip
import signal
import subprocess
import sys

import pytest

from anyk.collector.query import crawler
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from support.live import anyk, lines_for, running, wait_for
from support.simulated import Sim


@pytest.mark.slow
def test_incomplete_nights_never_push_out_the_last_complete_export(make_mesh, rng, tmp_path):
    mesh, lines = make_mesh(grid(2, 1), any=2).up(), lines_for("12", 9, rng)
    mesh.send(lines, "--wait")
    (folder := tmp_path / "exports").mkdir()

    def night(status):
        mesh.run("collect", "-o", folder / "all.gz", status=status)
        files = folder.glob("all*")
        return {f.name: sorted(gzip.decompress(f.read_bytes()).splitlines()) for f in files}

    assert night(0) == {"all.gz": lines}
    local.down(mesh, "2")
    part = night(3)["all.gz"]
    assert night(3) == {"all.gz": part, "all.gz.previous": part, "all.gz.last-complete": lines}
    mesh.up().send([b"2 later"], "--wait")
    night(0)
    local.down(mesh, "2")
    assert night(3)["all.gz.last-complete"] == [*lines, b"2 later"]


def test_cards_by_a_glob_and_with_their_first_sectors_lost(make_mesh, rng):
    mesh, lines = make_mesh(grid(2, 1), any=2).up(), lines_for("12", 9, rng)
    mesh.send(lines, "--wait")
    mesh.run("put", "-", "--name", "f", stdin=b"content")
    local.down(mesh, mesh.members)
    (mesh.path / "nodes" / "lost+found").mkdir()
    cards = ["--from-disk", *sorted((mesh.path / "nodes").iterdir())]
    done = anyk("collect", *cards, mesh.path)
    assert sorted(done.stdout.splitlines()) == lines
    assert b"lost+found" in done.stderr
    assert mesh.run("get", *cards, "f", "-o", "-").stdout == b"content"
    store = mesh.data_dir("1") / "store.sqlite"
    # With the header and the schema, it loses the record that says whose it is.
    sound = store.read_bytes()
    owner = sound.index(mesh.key) // 512 * 512
    store.write_bytes(bytes(1536) + sound[1536:owner] + bytes(512) + sound[owner + 512 :])
    done = mesh.run("collect", *cards, status=(0, 3))
    assert sorted(done.stdout.splitlines()) == lines
    assert b"is damaged" in done.stderr


def test_a_bare_follower_reads_both_islands_through_rotation_and_damage(make_mesh, tmp_path):
    mesh, output = make_mesh(grid(3, 1), any=1).up("1", "3"), tmp_path / "out"
    command = "collect", mesh.path, "--follow", "-o", output

    def has_written(*lines):
        return output.exists() and set(output.read_bytes().splitlines()) >= set(lines)

    with running(*command) as follower:
        mesh.send([b"1 a", b"3 a"])
        wait_for(lambda: has_written(b"1 a", b"3 a"))
        output.rename(tmp_path / "out.1")
        follower.send_signal(signal.SIGHUP)
        mesh.send([b"3 b"])
        wait_for(lambda: has_written(b"3 b"))
        follower.terminate()
        assert (follower.wait(), output.read_bytes()) == (0, b"3 b\n")
    with (mesh.path / "archive.sqlite").open("r+b") as archive:
        archive.write(bytes(512))
    with running(*command, stderr=subprocess.PIPE) as follower:
        assert b"salvaged 3 readings" in follower.stderr.readline()
        mesh.send([b"1 c"])
        wait_for(lambda: has_written(b"1 c"))
    assert output.read_bytes() == b"3 b\n1 c\n"


def test_islands_beyond_the_first_attachments_are_found(monkeypatch):
    monkeypatch.setattr(crawler, "_ATTACHMENTS", 1)
    monkeypatch.setattr(crawler, "_STRAGGLERS_AT_ONCE", 2)
    sim = Sim(grid(7, 1), any=4)
    sim.send()
    sim.wipe("246")
    found, report = sim.collect()
    assert (found, report.is_complete) == (sim.sent, True)


FORKING = """
import asyncio, os, sys
import anyk
from anyk import blocking

folder, config = sys.argv[1:]
mesh, (hold, release) = blocking.Mesh(folder), os.pipe()
with blocking.Node(config) as node, mesh:
    mesh.send("2", "before", wait=True)
    if (child := os.fork()) == 0:
        mesh.send("1", "blocking child", wait=True)
        asyncio.run(anyk.Mesh(folder).send("2", "async child", wait=True))
        try:
            node.send("refused")
        except anyk.AnykError as error:
            sys.exit("fork" not in str(error))
    assert os.waitpid(child, 0)[1] == 0
    assert os.path.exists(os.path.join(os.path.dirname(config), "data", "store.sqlite-wal"))
    assert sorted(mesh.status().up) == ["1", "2"]
    node.send("after", wait=True)
    if os.fork() == 0:
        os.close(release)
        os.read(hold, 1)
        os._exit(0)
# The second child is still alive, and must not hold the port.
with blocking.Node(config), mesh:
    print(sorted(each.data.decode() for each in mesh.collect().readings))
os.close(release)
os.wait()
"""


def test_a_forked_child_uses_the_mesh_and_leaves_its_parents_nodes_alone(make_mesh):
    mesh = make_mesh(grid(2, 1), any=1)
    command = [sys.executable, "-P", "-c", FORKING, mesh.path, mesh.config_file("1")]
    printed = subprocess.check_output(command, text=True)
    assert printed == "['after', 'async child', 'before', 'blocking child']\n"
