import asyncio
import hashlib
import json
from dataclasses import asdict
from pathlib import Path

import pandas
import pytest

import anyk
from anyk._wording import python_terms
from anyk.client.mesh_folder import MeshFolder
from anyk.deploy.layout.topology import grid


def test_files_are_listed_repaired_and_removed(tmp_path):
    mesh = anyk.simulate(anyk.Design(grid=(3, 2), any=2))
    for name in "ab":
        (tmp_path / name).write_text(name)
    mesh.put("folder", tmp_path)
    lost = mesh.put("f", __file__, n=4, k=2)[0]
    assert [each.name for each in mesh.ls("1")] == ["f", "folder/a", "folder/b"]
    assert mesh.rm("folder/") == ["folder/a", "folder/b"]
    mesh.destroy(lost)
    (file,) = mesh.ls()
    assert file.sha256 == hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
    assert (file.n, file.k, len(file.intact), file.can_lose) == (4, 2, 3, 1)
    repairs = mesh.repair()
    assert (repairs.is_complete, repairs.troubles) == (True, [])
    assert [each["name"] for each in repairs.report["repairs"]] == ["f"]
    (file,) = mesh.ls()
    assert file.can_lose == 2
    mesh.destroy(*file.intact[1:])
    repairs = mesh.repair()
    assert not repairs.is_complete
    assert any("'f'" in each for each in repairs.troubles)


def test_a_simulation_outlives_all_its_first_nodes():
    def run():
        mesh = anyk.simulate(anyk.Design(grid=(3, 1), any=2))
        mesh.send_each({node: node for node in mesh.nodes})
        assert mesh.add("a", neighbors="3") == ["3"]
        assert mesh.add("b", neighbors=["3", "a"], source=False) == ["3", "a"]
        for node in "123":
            before = mesh.bytes_sent
            mesh.remove(node)
            assert mesh.bytes_sent > before
        assert (mesh.nodes, mesh.sources) == (["a", "b"], ["a"])
        mesh.add("1", start=False)
        assert mesh.status().up == ["a", "b"]
        mesh.up()
        assert mesh.status().up == ["a", "b", "1"]
        assert sorted(each.data for each in mesh.collect().readings) == [b"1", b"2", b"3"]
        return mesh.now, mesh.bytes_sent

    assert run() == run()


def test_a_removal_that_could_lose_readings_needs_force():
    mesh = anyk.simulate(anyk.Design(grid=(4, 1), any=2))
    with pytest.raises(anyk.InputError, match=r"falls apart.*`force=True`"):
        mesh.remove("2")
    mesh.send("4", "not spread")
    mesh.down("4")
    with pytest.raises(anyk.AnykError, match="Nothing was changed; `force=True`"):
        mesh.remove("4")
    assert mesh.nodes == ["1", "2", "3", "4"]
    mesh.remove("4", force=True)
    assert mesh.nodes == mesh.status().up == ["1", "2", "3"]
    # A wiped disk has nothing to hand over.
    mesh.destroy("3")
    mesh.remove("3")
    assert mesh.nodes == ["1", "2"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mesh: mesh.add("1"), "has a node '1' already"),
        (lambda mesh: mesh.add(3), "id is text"),
        (lambda mesh: mesh.add(""), "will not do"),
        (lambda mesh: mesh.add("n", position="1,2"), "pair of numbers"),
        (lambda mesh: mesh.add("n", position=(0, float("nan"))), "pair of numbers"),
        (lambda mesh: mesh.add("n", position=(99, 99)), "give `radius` or `neighbors`"),
        (lambda mesh: mesh.add("n", radius=0), "above 0"),
        (lambda mesh: mesh.add("n", neighbors=[1]), "id is text"),
        (lambda mesh: mesh.add("n", neighbors=[]), "one id or more"),
        (lambda mesh: mesh.remove("9"), "no node '9'"),
        (lambda mesh: mesh.remove("1", force=True), "the last source"),
        (lambda mesh: mesh.rm("a --force"), r"a file 'a --force'; see `ls\(\)`"),
        (lambda mesh: mesh.rm(None), "name is text"),
        (lambda mesh: mesh.collect(since=pandas.NaT), "NaT"),
        (lambda mesh: mesh.ls("9"), "no node '9'"),
        (lambda mesh: mesh.stream(since="1h", until="2h"), "`since` must be earlier than `until`"),
    ],
)
def test_bad_input_is_named_in_pythons_terms(call, cause):
    mesh = anyk.simulate(anyk.Design(grid=(2, 1), sources="1"))
    with pytest.raises(anyk.InputError, match=cause):
        call(mesh)
    assert mesh.nodes == mesh.status().up == ["1", "2"]


def test_what_has_no_name_in_python_keeps_its_own():
    text = "a mesh's `anyk get --via 1`, --from-disk DATA_DIR, --nothing and \"it's --force\""
    with pytest.raises(anyk.AnykError) as raised, python_terms():
        raise anyk.AnykError(text)
    assert str(raised.value) == text


async def test_daemons_join_and_leave(make_mesh):
    folder = make_mesh(grid(2, 1), any=1)
    async with anyk.Mesh(folder.path) as mesh:
        await mesh.send("1", "kept")
        await mesh.put("f", __file__)
        # One waits for the folder's lock while the other has it.
        await asyncio.gather(mesh.add("shed", neighbors="2"), mesh.up())
        await mesh.add("inner", neighbors="2", start=False)
        async with anyk.Node(folder.config_file("inner")):
            with pytest.raises(anyk.InputError, match="inside this program"):
                await mesh.remove("inner", force=True)
        await mesh.remove("inner", force=True)
        await mesh.remove("1")
        await mesh.destroy("2")
        assert [each.data for each in (await mesh.collect()).readings] == [b"kept"]
        listed = json.loads(folder.run("ls", "--json").stdout)["files"]
        assert [asdict(each) for each in await mesh.ls()] == listed
        assert await mesh.rm("f") == ["f"]
    assert (folder.path / "retired/1").is_dir()
    assert not MeshFolder(folder.path).pid("shed")
