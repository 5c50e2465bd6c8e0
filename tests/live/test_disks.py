import asyncio
import os
import sqlite3
import subprocess
from contextlib import closing, suppress

import pytest

from anyk.common.storage.database import FILE_NAME
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from bench.crashes import crash_under_load, recovered_from
from support import require
from support.live import anyk, lines_for, wait_for


@pytest.mark.parametrize("scheme", ["dec", "mix"])
def test_sigkill_at_random_moments_under_load_loses_nothing(make_mesh, rng, scheme):
    mesh = make_mesh(grid(2, 2), scheme=scheme, any=2, source_count=3)
    acknowledged = asyncio.run(crash_under_load(mesh, 6, rng))
    local.kill(mesh, mesh.members)
    for nodes in (["1", "4"], ["2", "3"]):
        assert asyncio.run(recovered_from(mesh, nodes)) == acknowledged


@pytest.fixture
def on_small_disk(make_mesh):
    """Two nodes, of which the first has a disk of 12 MiB."""
    mesh = make_mesh(grid(2, 1), any=1)
    (disk := mesh.data_dir("1")).mkdir()
    mount = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", disk])
    require(mount.returncode == 0, "the right to mount a tmpfs")
    yield mesh.up()
    local.kill(mesh, mesh.members)
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_stops_acknowledgements_and_nothing_else(on_small_disk, rng):
    mesh, stored = on_small_disk, []
    mesh.run("put", "-", "--name", "f", stdin=rng.randbytes(1_500_000))
    while not (
        done := mesh.send(
            lines := lines_for("1", 10, rng, 30_000), "--timeout", "5s", status=(0, 1, 3)
        )
    ).returncode:
        stored += lines
    assert b"the store is full" in done.stderr
    assert "the store is full" in mesh.describe("1").problems[0]
    assert set(stored) <= set(mesh.collect("1", status=(0, 3))) <= {*stored, *lines}
    mesh.run("rm", "f")
    mesh.send(lines_for("1", 1, rng), "--wait")


@pytest.mark.slow
def test_a_disk_that_another_program_fills_to_the_last_byte(on_small_disk, rng):
    mesh, first, second = on_small_disk, lines_for("1", 9, rng, 9999), lines_for("1", 9, rng)
    mesh.send(first, "--wait")
    other = mesh.data_dir("1") / "other"
    # At rest the log is empty, so the store has no room of its own to write in.
    wait_for(lambda: not (mesh.data_dir("1") / f"{FILE_NAME}-wal").stat().st_size)

    def fill():
        with suppress(OSError), other.open("ab", buffering=0) as file:
            file.write(bytes(12 * 2**20))
        assert os.statvfs(other).f_bavail == 0

    for stop in (local.kill, local.down, local.kill):
        fill()
        assert b"the store is full" in mesh.send(second, "--timeout", "3s", status=(1, 3)).stderr
        assert mesh.collect("1") == first
        stop(mesh, "1")
        fill()
        mesh.up()
    other.unlink()
    mesh.send(second, "--wait")
    assert mesh.collect("2") == sorted(first + second)


def test_a_read_only_card_is_read_and_is_not_taken_for_damaged(on_small_disk, rng):
    mesh, lines = on_small_disk, lines_for("1", 3, rng)
    mesh.send(lines)
    local.kill(mesh, mesh.members)
    subprocess.run(["mount", "-o", "remount,ro", mesh.data_dir("1")], check=True)
    assert mesh.collect(disks="1") == lines
    assert b"read-only" in anyk("node", mesh.config_file("1"), status=1).stderr


@pytest.mark.parametrize("start", [0, 512])
def test_a_zeroed_store_is_set_aside_and_the_node_is_repaired(make_mesh, rng, start):
    mesh, lines = make_mesh(grid(2, 1), any=1).up(), lines_for("12", 9, rng)
    mesh.send(lines, "--wait")
    before = mesh.describe("1").source.incarnation
    local.down(mesh, "1")
    store = mesh.data_dir("1") / FILE_NAME
    store.write_bytes(damaged := store.read_bytes()[:start].ljust(store.stat().st_size, b"\0"))
    mesh.up()
    assert (mesh.data_dir("1") / "damaged-1" / FILE_NAME).read_bytes() == damaged
    assert mesh.describe("1").source.incarnation != before
    wait_for(lambda: mesh.describe("1").counters.get("repairs"), every_s=0.2)
    local.destroy(mesh, "2")
    assert mesh.collect("1") == lines


@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 99", b"upgrade anyk"), ("PRAGMA application_id = 7", b"not anyk's")],
)
def test_a_newer_or_foreign_store_is_refused_untouched(make_mesh, statement, message):
    mesh = make_mesh(grid(1, 1)).up()
    local.down(mesh, "1")
    with closing(sqlite3.connect(mesh.data_dir("1") / FILE_NAME)) as store:
        store.execute(statement)
    before = {file: file.read_bytes() for file in mesh.data_dir("1").iterdir()}
    assert message in anyk("node", mesh.config_file("1"), status=2).stderr
    assert message in mesh.run("collect", "--from-disk", mesh.data_dir("1"), status=2).stderr
    assert {file: file.read_bytes() for file in mesh.data_dir("1").iterdir()} == before


def test_another_mesh_s_or_node_s_store_is_refused(make_mesh):
    ours, theirs = make_mesh(grid(2, 1)), make_mesh(grid(2, 1)).up()
    local.down(theirs, "12")
    ours.data_dir("1").symlink_to(theirs.data_dir("1"))
    assert b"another mesh" in anyk("node", ours.config_file("1"), status=2).stderr
    theirs.data_dir("2").replace(theirs.path / "aside")
    theirs.data_dir("2").symlink_to(theirs.data_dir("1"))
    assert b"data of node 1, not 2" in anyk("node", theirs.config_file("2"), status=2).stderr
