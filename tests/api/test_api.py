import asyncio
import inspect
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy
import psutil
import pytest

import anyk
from anyk import blocking
from anyk.deploy.layout.topology import grid
from support.live import wait_for

SOURCE = Path(__file__).read_text()


def data_of(collection):
    return sorted((each.source, each.topic, each.data) for each in collection.readings)


async def test_a_mesh_from_start_to_end(tmp_path):
    design = anyk.Design(grid=(2, 2), any=2, epoch_s=0.2)
    async with anyk.Mesh.create(tmp_path / "mesh", design) as mesh:
        await mesh.send("1", [memoryview(b"\xff"), "é"], topic="t", wait=True)
        await mesh.send_each({"2": memoryview(b"4"), "3": (str(n) for n in [8])}, wait=True)
        assert (await mesh.average("4", 1)).mean == pytest.approx(6, rel=1e-4)
        assert len(await mesh.put("f", __file__, n=4, k=2)) == 4
        await mesh.destroy()
        assert await mesh.status() == anyk.Status(["1", "2", "3", "4"], 0, 2)
        await mesh.destroy("1", "2")
        found = await mesh.collect()
        await mesh.get("f", tmp_path / "copy")
    assert found.is_complete
    assert found.report["sources"]["1"]["readings"] == 2
    expected = [("1", "t", "é".encode()), ("1", "t", b"\xff"), ("2", None, b"4"), ("3", None, b"8")]
    assert data_of(found) == expected
    assert (tmp_path / "copy").read_text() == SOURCE
    # The blocking form works where a loop is running, as in a notebook.
    assert blocking.Mesh(tmp_path / "mesh").status().up == []


def test_with_stops_only_what_it_started(make_mesh):
    folder = make_mesh(grid(2, 1)).up("1")
    with blocking.Mesh(folder.path) as mesh:
        with mesh:
            pass
        assert mesh.status().up == ["1", "2"]
    assert mesh.status().up == ["1"]


async def test_two_tasks_may_start_nodes_at_once(make_mesh):
    mesh = anyk.Mesh(make_mesh(grid(2, 1)).path)
    await asyncio.gather(mesh.up("1"), mesh.up("2"))
    assert (await mesh.status()).up == ["1", "2"]


async def test_a_cancelled_start_leaves_no_daemon(make_mesh):
    folder = make_mesh(grid(2, 1))
    start = asyncio.create_task(anyk.Mesh(folder.path).up())
    await asyncio.sleep(0)
    for _ in range(2):
        start.cancel()
        await asyncio.sleep(0)
    await asyncio.wait([start])
    assert start.cancelled()
    assert (folder.folder_of("1") / "node.log").exists()
    assert [folder.pid(node) for node in "12"] == [None, None]


def test_daemons_are_stopped_at_exit_and_in_spite_of_a_bad_map(make_mesh):
    folder = make_mesh(grid(1, 1)).up()
    script = f"import anyk, atexit; atexit.register(anyk.blocking.Mesh({str(folder.path)!r}).down)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""
    assert not folder.pid("1")
    with blocking.Mesh(folder.path):
        (folder.path / "mesh.toml").rename(folder.path / "aside")
    (folder.path / "aside").rename(folder.path / "mesh.toml")
    assert not folder.pid("1")


def test_a_design_takes_numpys_numbers():
    design = anyk.Design(grid=tuple(numpy.arange(1, 3)), seed=numpy.int64(2))
    assert anyk.simulate(design).nodes == ["1", "2"]


def test_an_open_mesh_follows_its_members(make_mesh):
    folder = make_mesh(grid(2, 1)).up()
    mesh = blocking.Mesh(folder.path)
    folder.run("add", "shed")
    mesh.send("shed", "new", wait=True)
    assert mesh.nodes == mesh.status().up == ["1", "2", "shed"]


def test_ctrl_c_ends_a_blocking_call_in_a_notebook(make_mesh):
    folder = make_mesh(grid(3, 1), any=2, lost_after_s=3600).up("1")
    script = f"""
import asyncio, signal, anyk
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
async def cell():
    anyk.blocking.Mesh({str(folder.path)!r}).send("1", "never spread", wait=True)
asyncio.new_event_loop().run_until_complete(cell())"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as notebook:
        try:
            wait_for(lambda: folder.describe("1").source.readings_pending)
            notebook.send_signal(signal.SIGINT)
            assert notebook.communicate(timeout=120)[1].endswith(b"KeyboardInterrupt\n")
        finally:
            notebook.kill()


async def test_nodes_inside_a_program_link_and_leave_nothing_behind(make_mesh):
    folder = make_mesh(grid(2, 1), any=1)
    mesh, (one, other) = anyk.Mesh(folder.path), map(anyk.Node, map(folder.config_file, "12"))
    descriptors = []
    for turn in range(3):
        async with one, other:
            await asyncio.gather(*(one.send(f"{turn} {n}", wait=True) for n in range(5)))
            with pytest.raises(anyk.AnykError, match="already running"):
                await anyk.Node(folder.config_file("1")).__aenter__()
            for verb in (mesh.down, mesh.destroy):
                with pytest.raises(anyk.InputError, match="inside this program"):
                    await verb("1")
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
        (lambda mesh: mesh.send(1, "x"), "is text, and 1 is not"),
        (lambda mesh: mesh.destroy(["1"]), "id is text"),
        (lambda mesh: mesh.collect(["1"]), "id is text"),
        (lambda mesh: mesh.send("1", ["x", bytes(2**24 + 1)]), "over the limit"),
        (lambda mesh: mesh.send("1", "x", topic="t" * 2**16), "over the limit"),
        (lambda mesh: mesh.send("1", "x", topic=7), "a topic is text"),
        (lambda mesh: mesh.put(Path("f"), __file__), "name is text"),
        (lambda mesh: mesh.average("1", 1, weights={"1": 1}), "weights is a list"),
        (lambda _: anyk.Design(grid="3x2"), "pair of whole numbers"),
        (lambda _: anyk.Design(random=9, radius="1"), "radius is a number"),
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


def test_a_faulty_scheme_is_named_and_promises_nothing(tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "[anyk.schemes]\nabsent = nowhere:Scheme\nlow = mine:Low\nown = mine:Own\n"
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(entries)
    (tmp_path / "mine.py").write_text("""
from anyk.scheme import Message, Outcome, Scheme, Verdict
class Hello(Message, tag=2): pass
class Own(Scheme):
    guarantee = traffic = classmethod(lambda *_: "none")
    def spread(self, packet, on_outcome):
        on_outcome(Outcome(Verdict.DONE, self.shelf.keep_own(packet)))
class Low(Own):
    def __init__(self, host, shelf):
        host.handle(Hello, print)
""")
    monkeypatch.syspath_prepend(tmp_path)
    for name, cause in (("absent", "does not load"), ("low", "Hello needs a tag of 64")):
        with pytest.raises(anyk.InputError, match=cause):
            anyk.simulate(anyk.Design(ring=3, scheme=name))
    mesh = anyk.simulate(anyk.Design(ring=6, scheme="own"))
    mesh.send("1", "only here", wait=True)
    assert mesh.status().can_lose is None
    mesh.destroy("1")
    assert not mesh.collect().is_complete


def test_compact_gives_space_back_and_keeps_every_reading():
    mesh = anyk.simulate(anyk.Design(grid=(2, 2), any=2))
    for number in range(20):
        mesh.send("1", f"{number},21.5", topic="t", wait=True)
    before, readings = mesh.stored_bytes, mesh.collect().readings
    mesh.compact()
    assert mesh.stored_bytes < before / 2
    mesh.destroy("1", "2")
    assert mesh.collect().readings == readings
    with pytest.raises(anyk.InputError, match="without compaction"):
        anyk.simulate(anyk.Design(ring=3, scheme="replicate")).compact()
