import asyncio
import inspect
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest

import anyk
from anyk import blocking
from anyk.deploy.topology import grid

SOURCE = Path(__file__).read_text()


def data_of(collection):
    return sorted((each.source, each.topic, each.data) for each in collection.readings)


async def test_a_mesh_from_start_to_end(tmp_path):
    design = anyk.Design(grid=(2, 2), any=2, epoch_s=0.2)
    async with anyk.Mesh.create(tmp_path / "mesh", design) as mesh:
        await mesh.send("1", [b"\xff", "é"], topic="t", wait=True)
        await mesh.send_each({"2": "4", "3": (str(n) for n in [8])}, wait=True)
        assert (await mesh.average("4", 1)).mean == pytest.approx(6, rel=1e-4)
        assert len(await mesh.put("f", __file__, n=4, k=2)) == 4
        await mesh.destroy()
        assert await mesh.status() == anyk.Status(["1", "2", "3", "4"], 0, 2)
        await mesh.destroy("1", "2")
        found = await mesh.collect()
        await mesh.get("f", tmp_path / "copy")
    assert found.is_complete
    expected = [("1", "t", "é".encode()), ("1", "t", b"\xff"), ("2", None, b"4"), ("3", None, b"8")]
    assert data_of(found) == expected
    assert (tmp_path / "copy").read_text() == SOURCE
    # The blocking form works where a loop is running, as in a notebook.
    assert blocking.Mesh(tmp_path / "mesh").status().up == []


def test_with_stops_only_what_it_started(make_mesh):
    folder = make_mesh(grid(2, 1)).up("1")
    with blocking.Mesh(folder.path) as mesh:
        assert mesh.status().up == ["1", "2"]
    assert mesh.status().up == ["1"]


async def test_nodes_inside_a_program_link_and_leave_nothing_behind(make_mesh):
    folder = make_mesh(grid(2, 1), any=1)
    mesh, (one, other) = anyk.Mesh(folder.path), map(anyk.Node, map(folder.config_file, "12"))
    descriptors = []
    for turn in range(3):
        async with one, other:
            await asyncio.gather(*(one.send(f"{turn} {n}", wait=True) for n in range(5)))
            with pytest.raises(anyk.AnykError, match="already running"):
                await anyk.Node(folder.config_file("1")).__aenter__()
            await mesh.down()
            assert len((await mesh.collect("2")).readings) == 5 * (turn + 1)
        assert asyncio.all_tasks() == {asyncio.current_task()}
        descriptors.append(len(psutil.Process().open_files()))
    assert len(set(descriptors)) == 1
    assert not folder.pid("1")
    with pytest.raises(anyk.AnykError, match="only inside"):
        await one.send("late")


def test_a_blocking_node_that_cannot_start_leaves_no_thread(make_mesh):
    folder = make_mesh(grid(1, 1)).up()
    with pytest.raises(anyk.AnykError, match="already running"):
        blocking.Node(folder.config_file("1")).__enter__()
    assert "anyk node" not in [thread.name for thread in threading.enumerate()]


def test_a_simulation_repeats_itself_and_heals(tmp_path):
    def run(seed):
        mesh = anyk.simulate(anyk.Design(grid=(3, 3), seed=seed), loss=0.1)
        mesh.send_each({source: source for source in mesh.sources}, wait=True)
        holders = mesh.put("f", __file__, n=4)
        mesh.destroy(*mesh.nodes[:6])
        mesh.up()
        mesh.sleep(120)
        mesh.destroy(*mesh.nodes[3:])
        assert len(mesh.collect().readings) == 9
        return holders, mesh.now, mesh.bytes_sent, mesh.transmissions

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mesh: mesh.send("1", 21.5), "bytes or text, not float"),
        (lambda mesh: mesh.send("1", {"a": 1}), "bytes or text, not dict"),
        (lambda mesh: mesh.send("1", "\ud800"), "not valid Unicode"),
        (lambda mesh: mesh.send("9", "x"), "no node '9'"),
        (lambda mesh: mesh.send_each({"1": "x", "2": "y"}), "2 is not a source"),
        (lambda mesh: mesh.destroy("1", "9"), "no node '9'"),
        (lambda _: anyk.simulate(anyk.Design()), "give one layout"),
        (lambda _: anyk.simulate(anyk.Design(ring=3, scheme="x")), "no scheme 'x'"),
        (lambda _: anyk.simulate(anyk.Design(ring=3), loss=1), "below 1"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, cause):
    mesh = anyk.simulate(anyk.Design(grid=(2, 1), sources="1"))
    with pytest.raises(anyk.InputError, match=cause):
        call(mesh)
    assert (mesh.status().up, mesh.status().pending) == (["1", "2"], 0)


def test_both_forms_have_the_same_verbs():
    def verbs(kind):
        members = inspect.getmembers(kind, inspect.isroutine)
        return {
            name: list(inspect.signature(f).parameters) for name, f in members if name[0] != "_"
        }

    assert verbs(blocking.Mesh) == verbs(anyk.Mesh)
    assert verbs(blocking.Node) == verbs(anyk.Node)


def test_importing_the_package_imports_nothing_else():
    script = "import sys, anyk; print([name for name in sys.modules if name.startswith('anyk.')])"
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == "[]\n"
