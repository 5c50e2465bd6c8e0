import asyncio
import json
import logging
import os

import pytest

from anyk import AnykError, Mesh
from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local


def tree_of(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def names_in(mesh):
    return [each["name"] for each in json.loads(mesh.run("ls", "--json").stdout)["files"]]


@pytest.fixture
def photos(tmp_path, rng):
    (folder := tmp_path / "photos").joinpath("été", "1").mkdir(parents=True)
    for name, size in {"a b.jpg": 70_000, "été/1/empty": 0, "été/.hidden": 9}.items():
        (folder / name).write_bytes(rng.randbytes(size))
    return folder


def test_a_folder_comes_back_from_any_m_nodes_and_is_removed_whole(make_mesh, photos, tmp_path):
    mesh, wanted = make_mesh(grid(3, 2), any=2).up(), tree_of(photos)
    os.mkfifo(photos / "pipe")
    (photos / "loop").symlink_to(photos)
    said = mesh.run("put", photos).stderr.decode()
    assert "3 files" in said
    assert "pipe" in said
    assert "loop" in said
    assert "weaker" not in said
    mesh.run("put", photos / "a b.jpg", "--name", "photos-too")
    assert mesh.status()["can_lose"]["files"] == 4
    local.destroy(mesh, ["1", "2", "4", "5"])
    mesh.run("get", "photos", "--via", 3, "-o", tmp_path / "back")
    assert tree_of(tmp_path / "back") == wanted
    mesh.run("rm", "photos", status=2)
    mesh.run("rm", "photos/")
    assert names_in(mesh) == ["photos-too"]


def test_a_folder_that_is_put_again_sends_only_what_is_new(make_mesh, photos):
    mesh = make_mesh(grid(2, 1)).up()
    mesh.run("put", photos)
    (photos / "new").write_text("new")
    old = (changed := photos / "a b.jpg").read_bytes()
    changed.write_text("changed")
    assert b"--replace" in mesh.run("put", photos, status=2).stderr
    assert "photos/new" not in names_in(mesh)
    assert mesh.run("get", "photos/a b.jpg", "-o", "-").stdout == old
    stored = json.loads(mesh.run("put", photos, "--replace", "--json").stdout)["files"]
    assert [each["name"] for each in stored] == ["photos/a b.jpg", "photos/new"]


def test_no_name_leads_out_of_the_folder_that_is_written(make_mesh, tmp_path):
    mesh, destination = make_mesh(grid(2, 1)).up(), tmp_path / "outer" / "inner"
    destination.parent.mkdir()
    for name in ["d/../escaped", f"d/{tmp_path}/absolute", "d/fine"]:
        mesh.run("put", "-", "--name", name, stdin=b"x")
    assert b"got 1 of 3 files" in mesh.run("get", "d", "-o", destination, status=1).stderr
    assert tree_of(tmp_path / "outer") == {"inner/fine": b"x"}
    assert not (tmp_path / "absolute").exists()


def test_the_api_takes_folders_and_a_weak_code_is_warned_of(make_mesh, photos, tmp_path, caplog):
    folder = make_mesh(grid(2, 2), any=2).up()
    mesh, file = Mesh(folder.path), photos / "a b.jpg"
    with caplog.at_level(logging.WARNING, "anyk"):
        assert sorted(asyncio.run(mesh.put("p", photos))) == ["1", "2", "3", "4"]
        asyncio.run(mesh.put("as safe", file, n=4, k=2))
        assert not caplog.records
        asyncio.run(mesh.put("weak", file, n=3, k=2))
    assert "weaker than the mesh" in caplog.text
    assert b"weaker than the mesh" in folder.run("put", file, "--k", 3).stderr
    asyncio.run(mesh.get("p", tmp_path / "back"))
    assert tree_of(tmp_path / "back") == tree_of(photos)
    with pytest.raises(AnykError, match="nothing"):
        asyncio.run(mesh.get("nothing", tmp_path / "none"))
    assert not (tmp_path / "none").exists()
