"""Each `format-N/` is a mesh as that format stored it. Never change a released one.

Their keys are public, and guard nothing else. Node 3 was stopped with a reading still in its
journal. Format 2 has both segments and fresh slices.
"""

import shutil
from pathlib import Path

import pytest

from anyk.deploy.provision.folder import move_nodes
from anyk.deploy.provision.ports import free_addresses
from anyk.deploy.targets import local
from support.live import LiveMesh

FILE = bytes(range(256)) * 4
SPREAD = sorted(
    b"%d %d %d.25" % (node, at, at * at + node) for node in (1, 2, 3) for at in range(20)
)
JOURNALLED = b"3 only in the journal"


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def mesh(request, tmp_path):
    copy = LiveMesh(shutil.copytree(request.param, tmp_path / "mesh"))
    yield copy
    local.kill(copy, copy.members)


def test_its_disks_and_archive_are_read(mesh):
    assert mesh.collect(disks="12") == SPREAD
    assert mesh.collect(disks="23") == [*SPREAD, JOURNALLED]
    archived = mesh.run("collect", "--archive", mesh.path / "archive.sqlite").stdout
    assert sorted(archived.splitlines()) == SPREAD
    disks = [word for node in "13" for word in ("--from-disk", mesh.data_dir(node))]
    assert mesh.run("get", "firmware", *disks, "-o", "-").stdout == FILE


def test_its_daemons_start_and_go_on(mesh):
    move_nodes(mesh, dict(zip(mesh.members, free_addresses(3), strict=True)))
    mesh.up().send([b"3 today"], "--wait")
    assert mesh.describe("1").revocations == 1
    local.destroy(mesh, "2")
    mesh.up().run("repair")
    local.destroy(mesh, "3")
    assert mesh.collect("1") == [*SPREAD, JOURNALLED, b"3 today"]
    assert mesh.run("get", "firmware", "--via", 1, "-o", "-").stdout == FILE
