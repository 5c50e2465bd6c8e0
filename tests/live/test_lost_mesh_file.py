"""Reading disks from a folder that holds collector.key and nothing else."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from anyk.common.keys import Identity
from anyk.common.storage.database import FILE_NAME, Database
from anyk.common.storage.records import SETUP
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import editing
from anyk.deploy.targets import local
from anyk.node.protocol.schemes import BUILT_IN
from support import ROOT
from support.live import LiveMesh, anyk, lines_for, wait_for

RELEASED = ROOT / "tests/stored/format-1"


class Rescue:
    """Copies of collector.key and of the data folders, away from all configs."""

    def __init__(self, mesh, folder):
        local.down(mesh, mesh.members)
        self.path, self.disks = folder / "key", folder / "disks"
        self.path.mkdir(parents=True)
        shutil.copy(mesh.path / "collector.key", self.path)
        for node in filter(lambda node: mesh.data_dir(node).exists(), mesh.members):
            shutil.copytree(mesh.data_dir(node), self.disks / node)

    def run(self, command, nodes, *words, status=0):
        flags = [word for node in nodes for word in ("--from-disk", self.disks / node)]
        before = self._contents()
        done = anyk(command, self.path, *words, *flags, status=status)
        assert self._contents() == before
        return done

    def collect(self, nodes, *words, status=0):
        return sorted(self.run("collect", nodes, *words, status=status).stdout.splitlines())

    def _contents(self):
        return {each: each.is_file() and each.read_bytes() for each in self.disks.rglob("*")}


@pytest.fixture
def released(tmp_path):
    return LiveMesh(shutil.copytree(RELEASED, tmp_path / "released"))


@pytest.fixture
def square(make_mesh, rng):
    mesh, lines = make_mesh(grid(2, 2), any=2).up(), lines_for("1234", 5, rng)
    mesh.send(lines, "--wait")
    return mesh, lines


def test_the_key_and_m_disks_give_every_reading_and_file(square, tmp_path, rng):
    (mesh, lines), content = square, rng.randbytes(5000)
    mesh.run("put", "-", "--name", "f", stdin=content)
    rescue, report = Rescue(mesh, tmp_path), tmp_path / "report.json"
    assert rescue.collect("14", "--report", report) == lines
    found = json.loads(report.read_text())
    assert (found["complete"], found["nodes_needed"], found["problems"]) == (True, 2, [])
    assert sorted(found["sources"]) == list("1234")
    assert len(rescue.collect("23", "--format", "csv")) == len(lines) + 1
    rescue.collect("1", "--archive", tmp_path / "a.sqlite", status=3)
    assert rescue.collect("2", "--archive", tmp_path / "a.sqlite") == lines
    assert rescue.run("get", "34", "f", "-o", "-").stdout == content
    listed = rescue.run("ls", "34", "--json")
    assert [file["name"] for file in json.loads(listed.stdout)["files"]] == ["f"]
    assert b"1 file; 2 nodes read." in listed.stderr


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_each_scheme_gives_what_it_would_with_mesh_toml(make_mesh, tmp_path, rng, scheme):
    options = {"round_s": 0.02, "rounds": 20} if scheme in ("growth", "uncoded") else {}
    mesh = make_mesh(grid(3, 1), scheme=scheme, options=options, any=2).up()
    mesh.send(lines := lines_for("123", 5, rng), "--wait")
    rescue = Rescue(mesh, tmp_path)
    assert rescue.collect("123") == lines
    usual = mesh.run("collect", *(f"--from-disk={rescue.disks / n}" for n in "13"), status=(0, 3))
    assert rescue.collect("13", status=usual.returncode) == sorted(usual.stdout.splitlines())


def test_fewer_than_m_disks_do_not_vouch_for_sources_that_they_never_heard_of(make_mesh, tmp_path):
    mesh = make_mesh(grid(3, 1), any=2).up()
    mesh.send([b"1 a"], "--wait")
    local.down(mesh, "1")
    mesh.send([b"3 b"])
    rescue = Rescue(mesh, tmp_path)
    done = rescue.run("collect", "1", status=3)
    assert done.stdout == b"1 a\n"
    assert b"2 of the mesh's 3 sources" in done.stderr
    assert b"taken to have sent nothing" in rescue.run("collect", "13").stderr


def test_a_discus_reference_is_found_from_the_packets_coded_against_it(make_mesh, tmp_path):
    mesh = make_mesh(grid(2, 2), sources=["1", "2"], any=2).up()
    first, second = (
        [b"%d %d %d.5" % (node, at, at * 7919 % 1000 + node) for at in range(200)]
        for node in (1, 2)
    )
    # Sealed before node 1 is told that it is a reference, so its packet does not say so.
    mesh.send(first, "--wait")
    mesh.run("discus", "--field", 3, "--key", 2, "--step", "1.0", "--reference", 1, "--bits", 3)
    mesh.send(second, "--wait")
    rescue = Rescue(mesh, tmp_path)
    assert rescue.collect("34") == sorted(first + second)
    assert rescue.collect("34", "--archive", tmp_path / "a.sqlite") == sorted(first + second)


def test_disks_of_the_released_version_are_read_but_not_called_complete(released, tmp_path):
    rescue, report = Rescue(released, tmp_path), tmp_path / "report.json"
    for nodes in ("12", "123"):
        assert rescue.collect(nodes, "--report", report, status=3) == released.collect(disks=nodes)
        found = json.loads(report.read_text())
        assert found["nodes_needed"] is None
        assert "do not record how many nodes suffice" in found["problems"][-1]
    listed = rescue.run("ls", "13")
    assert b"firmware" in listed.stdout
    assert b"no signature was checked" in listed.stderr
    refused = rescue.run("get", "13", "firmware", "-o", "-", status=2)
    assert b"copy operator.key or any node's node.toml" in refused.stderr


@pytest.mark.parametrize(("name", "status"), [("nodes/2/node.toml", 0), ("operator.key", 3)])
def test_a_surviving_file_makes_up_for_what_released_disks_lack(released, tmp_path, name, status):
    rescue = Rescue(released, tmp_path)
    shutil.copy(released.path / name, rescue.path)
    assert rescue.collect("13", status=status) == released.collect(disks="13")
    assert rescue.run("get", "13", "firmware", "-o", "-").stdout == bytes(range(256)) * 4


def test_each_mistake_is_named(square, released, tmp_path, rng):
    mesh, lines = square
    rescue, old = Rescue(mesh, tmp_path / "new"), Rescue(released, tmp_path / "old")
    shutil.copytree(old.disks / "1", rescue.disks / "x")
    assert b"different meshes" in rescue.run("collect", "12x", status=2).stderr

    (rescue.disks / "3" / FILE_NAME).write_bytes(rng.randbytes(8192))
    done = rescue.run("collect", "312")
    assert sorted(done.stdout.splitlines()) == lines
    assert done.stderr.count(b"disks/3 cannot be read") == 1

    for words in (["status"], ["collect", "--via", 1]):
        message = anyk(words[0], rescue.path, *words[1:], status=2).stderr
        assert b"has no mesh.toml" in message
        assert b"still work with --from-disk" in message

    (rescue.path / "mesh.toml").write_text((mesh.path / "mesh.toml").read_text()[:100])
    done = rescue.run("collect", "12")
    assert sorted(done.stdout.splitlines()) == lines
    assert b"mesh.toml is not valid TOML" in done.stderr
    assert b"still work with --from-disk" in anyk("status", rescue.path, status=2).stderr

    for each in (rescue, old):
        (each.path / "collector.key").write_text(Identity(rng.randbytes(32)).seed.hex())
        done = each.run("collect", "12", "--archive", tmp_path / "a.sqlite", status=2)
        assert b"collector.key is not the key that these disks are encrypted to" in done.stderr
        assert not (tmp_path / "a.sqlite").exists()


def test_the_disks_follow_a_growing_mesh(make_mesh, tmp_path):
    mesh = make_mesh(grid(2, 1), any=2).up()
    mesh.run("add", "3", "--neighbors", "2")
    mesh.reload()
    mesh.up()
    wait_for(lambda: mesh.describe("1").size.source_count == 3)
    assert b"of the mesh's 3 sources" in Rescue(mesh, tmp_path).run("collect", "1", status=3).stderr


def test_the_record_is_written_only_when_it_changes(make_mesh):
    mesh = make_mesh(grid(1, 1))
    file = mesh.data_dir("1") / FILE_NAME

    def writes_after_a_start():
        local.down(mesh.up(), "1")
        with closing(sqlite3.connect(file)) as store:
            store.executescript(
                """CREATE TABLE IF NOT EXISTS writes (key);
                CREATE TRIGGER IF NOT EXISTS noted AFTER UPDATE ON records
                WHEN new.key = CAST('m' AS BLOB) BEGIN INSERT INTO writes VALUES (1); END"""
            )
            (writes,) = store.execute("SELECT count(*) FROM writes").fetchone()
            return writes, json.loads(SETUP.get(Database(store)).parameters)["epoch_s"]

    assert writes_after_a_start() == writes_after_a_start() == (0, 0.2)
    with editing(mesh.config_file("1")) as config:
        config["mesh"]["epoch_s"] = 0.5
    assert writes_after_a_start() == (1, 0.5)
