import asyncio
import os
import sqlite3
import subprocess
from contextlib import closing

import pytest

from anyk.common.database import FILE_NAME
from anyk.deploy import cluster
from anyk.deploy.topology import grid
from bench.crashes import crash_under_load, recovered_from
from support import require
from support.live import anyk, lines_for, wait_for


@pytest.mark.parametrize("scheme", ["dec", "mix"])
def test_sigkill_at_random_moments_under_load_loses_nothing(make_mesh, rng, scheme):
    mesh = make_mesh(grid(2, 2), scheme=scheme, any=2, source_count=3)
    acknowledged = asyncio.run(crash_under_load(mesh, 6, rng))
    cluster.kill(mesh, mesh.members)
    for nodes in (["1", "4"], ["2", "3"]):
        assert asyncio.run(recovered_from(mesh, nodes)) == acknowledged


def test_a_full_disk_stops_acknowledgements_and_nothing_else(make_mesh, rng):
    mesh = make_mesh(grid(2, 1), any=1)
    (disk := mesh.data_dir("1")).mkdir()
    mount = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk])
    require(mount.returncode == 0, "the right to mount a tmpfs")
    try:
        first, second = lines_for("1", 50, rng), lines_for("1", 50, rng)
        mesh.up().send(first, "--wait")
        mesh.run("put", "-", "--name", "f", stdin=rng.randbytes(2_000_000))
        with (disk / "other").open("wb", buffering=0) as other:
            other.write(bytes(12 * 2**20))
        assert os.statvfs(disk).f_bavail == 0
        refused = mesh.send(second, "--timeout", "2s", status=(1, 3))
        assert b"the store is full" in refused.stderr
        assert "the store is full" in mesh.describe("1").problems[0]
        assert mesh.collect("1") == first
        os.truncate(disk / "other", (disk / "other").stat().st_size - 2**20)
        mesh.run("rm", "f")
        wait_for(lambda: mesh.describe("1").store_bytes < 2**20)
        (disk / "other").unlink()
        mesh.send(second, "--wait")
        assert mesh.collect("2") == sorted(first + second)
    finally:
        cluster.kill(mesh, mesh.members)
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("start", [0, 4096])
def test_a_zeroed_store_is_set_aside_and_the_node_is_repaired(make_mesh, rng, start):
    mesh, lines = make_mesh(grid(2, 1), any=1).up(), lines_for("12", 9, rng)
    mesh.send(lines, "--wait")
    before = mesh.describe("1").source.incarnation
    cluster.down(mesh, "1")
    store = mesh.data_dir("1") / FILE_NAME
    store.write_bytes(damaged := store.read_bytes()[:start].ljust(store.stat().st_size, b"\0"))
    mesh.up()
    assert (mesh.data_dir("1") / "damaged-1" / FILE_NAME).read_bytes() == damaged
    assert mesh.describe("1").source.incarnation != before
    wait_for(lambda: mesh.describe("1").counters.get("repairs"), every_s=0.2)
    cluster.destroy(mesh, "2")
    assert mesh.collect("1") == lines


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 99", b"upgrade anyk"), ("PRAGMA application_id = 7", b"not anyk's")],
)
def test_a_newer_or_foreign_store_is_refused_untouched(make_mesh, statement, message):
    mesh = make_mesh(grid(1, 1)).up()
    cluster.down(mesh, "1")
    with closing(sqlite3.connect(mesh.data_dir("1") / FILE_NAME)) as store:
        store.execute(statement)
    before = {file: file.read_bytes() for file in mesh.data_dir("1").iterdir()}
    assert message in anyk("node", mesh.config_file("1"), status=2).stderr
    assert message in mesh.run("collect", "--from-disk", mesh.data_dir("1"), status=2).stderr
    assert {file: file.read_bytes() for file in mesh.data_dir("1").iterdir()} == before


def test_another_mesh_s_or_node_s_store_is_refused(make_mesh):
    ours, theirs = make_mesh(grid(2, 1)), make_mesh(grid(2, 1)).up()
    cluster.down(theirs, "12")
    ours.data_dir("1").symlink_to(theirs.data_dir("1"))
    assert b"another mesh" in anyk("node", ours.config_file("1"), status=2).stderr
    theirs.data_dir("2").replace(theirs.path / "aside")
    theirs.data_dir("2").symlink_to(theirs.data_dir("1"))
    assert b"data of node 1, not 2" in anyk("node", theirs.config_file("2"), status=2).stderr
