import json
import signal
import subprocess

import pytest

from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from anyk.node.sqlite_store import set_aside
from support.live import ANYK, anyk, lines_for, wait_for


@pytest.mark.parametrize("scheme", ["dec", "dec-unicast"])
def test_few_sources_all_destroyed_and_any_k_storage_nodes(make_mesh, rng, scheme):
    mesh = make_mesh(grid(4, 3), sources=["1", "6", "12"], scheme=scheme).up()
    lines = lines_for(mesh.sources, 200, rng)
    mesh.send(lines, "--wait")
    local.destroy(mesh, mesh.sources)
    storage = [node for node in mesh.members if node not in mesh.sources]
    for _ in range(3):
        assert mesh.collect(disks=rng.sample(storage, 3)) == lines
    mesh.keep_only("3", "4", "8")
    assert mesh.collect("8") == lines


@pytest.mark.parametrize("victim", ["1", "2"], ids=["source", "storage node"])
def test_kill_9_in_mid_spread_loses_nothing_acknowledged(make_mesh, rng, victim):
    mesh = make_mesh(grid(4, 1), sources=["1"], packet_bytes=4096).up()
    lines = lines_for("1", 3000, rng, size=500)
    # The last node holds every wave open, so the spreading cannot end before the kills.
    local.send_signal(mesh, "4", signal.SIGSTOP)
    mesh.send(lines)
    wait_for(lambda: mesh.describe("2").counters.get("packets_folded"))
    for _ in range(2):
        state = wait_for(lambda: (now := mesh.describe("1").source).packets_pending and now)
        local.kill(mesh, [victim])
        assert state.readings_pending
        mesh.up(victim)
    local.send_signal(mesh, "4", signal.SIGCONT)
    wait_for(lambda: not mesh.describe("1").source.readings_pending)
    mesh.keep_only("2", "4")
    assert mesh.collect("2") == mesh.collect("4") == lines


def test_too_few_nodes_give_status_3_and_no_wrong_byte(make_mesh, rng, tmp_path):
    mesh = make_mesh(grid(3, 2), any=3, scheme="dec", compact_after_s=0).up()
    mesh.send(lines_for(mesh.members, 5, rng), "--wait")
    alone = lines_for("6", 5, rng)
    mesh.send(alone, "--wait")
    local.down(mesh, "3456")
    done = mesh.run("collect", "--via", "1", "--report", tmp_path / "report.json", status=3)
    assert sorted(done.stdout.splitlines()) == alone
    assert b"This mesh needs 3 nodes" in done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["complete"], report["undecoded_packets"]) == (False, 6)


def test_pulled_disks_are_only_read(make_mesh, rng):
    mesh = make_mesh(grid(3, 1), any=2).up()
    lines = lines_for(mesh.members, 50, rng)
    mesh.send(lines, "--wait")
    local.kill(mesh, "1")
    local.down(mesh, "23")

    def snapshot():
        return {
            f: (f.stat().st_mtime_ns, f.is_file() and f.read_bytes()) for f in mesh.path.rglob("*")
        }

    before = snapshot()
    assert mesh.collect(disks="13") == lines
    assert snapshot() == before
    mesh.collect(disks="11", status=3)


def test_a_send_that_stopped_resumes_without_duplicates(make_mesh, rng):
    mesh = make_mesh(grid(3, 1), any=1).up("1", "2")
    lines = lines_for(mesh.members, 10, rng)
    said = mesh.send(lines, status=3).stderr.decode()
    assert "node 3 is not running" in said
    assert "Stored 20 of the 30 readings" in said
    mesh.up()
    mesh.send(lines, "--wait", "--resume", said.split()[-1])
    assert mesh.collect("3") == lines


def test_a_reading_on_an_open_pipe_is_stored_at_once(make_mesh):
    mesh = make_mesh(grid(1, 1)).up()
    command = [*ANYK, "send", mesh.path, "-", "--node", "1"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as sender:
        sender.stdin.write(b"21.5\n")
        wait_for(lambda: mesh.describe("1").source.readings_acknowledged == 1)
    assert sender.returncode == 0


def test_a_file_with_a_bad_row_stores_nothing(make_mesh, tmp_path):
    mesh = make_mesh(grid(1, 1)).up()
    file = tmp_path / "readings.csv"
    file.write_text("mote,temp\n1,20\n9,21\n")
    assert b"line 3: '9' is not a source" in mesh.run("send", file, "--by", "mote", status=2).stderr
    mesh.run("send", file, "--by", "mote", "--skip-bad-rows", "--wait", status=3)
    assert mesh.collect("1") == [b"1,20"]


def test_the_demo():
    assert b"All 69,120 readings came back, byte for byte" in anyk("demo", "--seed", 1).stdout


def test_a_pipe_waits_out_its_sources_absence(make_mesh):
    mesh = make_mesh(grid(1, 1))
    command = [*ANYK, "send", mesh.path, "-", "--node", "1", "--timeout", "1s", "--wait"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as sender:
        sender.stdin.write(b"early\n")
        assert b"Its readings wait here" in sender.stderr.readline()
        mesh.up()
        sender.communicate(b"late\n")
    assert (sender.returncode, mesh.collect("1")) == (0, [b"early", b"late"])


def test_a_token_does_not_pass_other_input_off_as_stored(make_mesh):
    mesh = make_mesh(grid(1, 1)).up()
    assert b"0 readings had been stored" in mesh.send([b"1 a", b"1 b"], "--resume", "abc").stderr
    assert (
        b"not the input" in mesh.send([b"1 a", b"1 c", b"1 d"], "--resume", "abc", status=1).stderr
    )
    assert b"has more under" in mesh.send([b"1 z"], "--resume", "abc", status=1).stderr
    mesh.send([b"1 a", b"1 b", b"1 c"], "--resume", "abc", "--wait")
    assert mesh.collect("1") == [b"1 a", b"1 b", b"1 c"]


def test_a_store_that_was_set_aside_is_read_and_an_unreadable_one_costs_no_export(
    make_mesh, tmp_path
):
    mesh = make_mesh(grid(1, 1), epoch_s=1000).up()
    mesh.send([b"1 unsealed"])
    local.down(mesh, "1")
    set_aside(mesh.data_dir("1"), ValueError())
    mesh.up()
    assert mesh.collect(disks="1") == [b"1 unsealed"]
    (tmp_path / "store.sqlite").write_text("junk" * 100)
    (tmp_path / "export").write_text("earlier")
    mesh.run("collect", "--from-disk", tmp_path, "-o", tmp_path / "export", status=1)
    assert (tmp_path / "export").read_text() == "earlier"
