"""`anyk send` on loggers' files, with real daemons."""

import gzip
import json
import os
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import contextmanager

import pytest

from anyk.deploy.layout.topology import grid
from anyk.deploy.targets import local
from support.live import anyk, running, wait_for


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def acknowledged(mesh, node="1"):
    return mesh.describe(node).source.readings_acknowledged


@contextmanager
def following(mesh, *words):
    with running("send", mesh.path, *words, "--follow", stderr=subprocess.PIPE) as follower:
        yield follower


def end(follower, number=signal.SIGTERM):
    follower.send_signal(number)
    said = follower.communicate()[1].decode()
    assert (follower.returncode, "Traceback" in said) == (0, False), said
    return said


def found(mesh):
    wait_for(lambda: not any(mesh.describe(node).source.readings_pending for node in mesh.sources))
    return Counter(line.decode() for line in mesh.collect("1"))


def test_new_rows_from_a_machine_with_only_the_senders_key(make_mesh, tmp_path):
    mesh = make_mesh(grid(1, 1)).up()
    rows = [f"2030-01-01T00:{n:02},21.5\n" for n in range(30)]
    a, b, empty, elsewhere = (tmp_path / name for name in ("a", "b", "empty", "elsewhere"))
    a.write_text("".join(rows[:20]))
    b.write_text("".join(rows[15:25]))
    empty.touch()
    flags = "--node", 1, "--topic", "lab/t"
    said = mesh.run("send", a, empty, b, *flags).stderr.decode()
    assert f"{b} repeats 5 rows sent before" in said
    assert f"{empty} is empty" in said

    elsewhere.mkdir()
    shutil.copy(mesh.path / "sender.key", elsewhere)
    config = (mesh.path / "mesh.toml").read_text().replace('"local"', '"ssh"')
    (elsewhere / "mesh.toml").write_text(config)
    sent = anyk(
        "send", elsewhere, "-", *flags, "--new-only", "--wait", stdin="".join(rows).encode()
    )
    assert b"Stored 5 readings, all spread. Left out 25 rows" in sent.stderr
    lines = mesh.run("collect", "--via", 1, "--format", "jsonl").stdout.splitlines()
    assert [json.loads(line)["topic"] for line in lines] == ["lab/t"] * 35


def by_renaming(log):
    if (older := log.with_name("log.1")).exists():
        status = older.stat()
        (packed := log.with_name(f"log-{status.st_mtime_ns // 1000 * 100}.gz")).touch()
        packed.write_bytes(gzip.compress(older.read_bytes()))
        os.utime(packed, ns=(status.st_atime_ns, status.st_mtime_ns))
    log.rename(older)
    log.touch()


def by_logrotate(*directives):
    def rotate(log):
        config = log.with_name("rotate.conf")
        config.write_text("\n".join([f"{log} {{", "rotate 9", *directives, "}"]))
        config.chmod(0o600)
        subprocess.run(["logrotate", "-f", "-s", log.with_name("state"), config], check=True)

    return pytest.param(
        rotate,
        id=" ".join(directives),
        marks=pytest.mark.skipif(not shutil.which("logrotate"), reason="needs logrotate"),
    )


@pytest.mark.parametrize(
    "rotate",
    [
        by_renaming,
        by_logrotate("create", "compress"),
        by_logrotate("copytruncate", "compress", "delaycompress"),
    ],
)
def test_following_stores_each_row_once_though_all_are_alike(make_mesh, tmp_path, rotate):
    mesh, log, written = make_mesh(grid(1, 1)).up(), tmp_path / "log", 0

    def write(rows):
        nonlocal written
        append(log, "21.5\n" * rows)
        written += rows

    def catch_up():
        assert wait_for(lambda: (number := acknowledged(mesh)) >= written and number) == written

    with following(mesh, log, "--node", 1) as follower:
        assert b"does not exist yet" in follower.stderr.readline()
        write(9)
        catch_up()
        write(2)
        rotate(log)
        write(3)
        catch_up()
    write(1)
    rotate(log)
    write(6)
    rotate(log)
    write(7)
    with following(mesh, log, "--node", 1) as follower:
        catch_up()
        write(1)
        append(log, "21.")
        catch_up()
        assert "Stored 15 readings" in end(follower, signal.SIGINT)
    append(log, "6\n")
    written += 1
    with following(mesh, log, "--node", 1) as follower:
        catch_up()
        end(follower)
    assert found(mesh) == {"21.5": written - 1, "21.6": 1}


def test_following_outlasts_an_absent_source_bad_rows_and_a_deleted_file(make_mesh, tmp_path):
    mesh, log = make_mesh(grid(2, 1), any=1).up("1"), tmp_path / "log.csv"
    log.write_text("mote,c\n1,20\n2,21\n9,22\n1,23\n2,2")
    with following(mesh, log, "--by", "mote") as follower:
        wait_for(lambda: acknowledged(mesh) == 2)
        log.unlink()
        log.write_text("c,mote\n24,1\n25,2\n")
        wait_for(lambda: acknowledged(mesh) == 3)
        mesh.up()
        wait_for(lambda: acknowledged(mesh, "2") == 2)
        local.kill(mesh, ["2"])
        append(log, "26,2\n27,1\n")
        wait_for(lambda: acknowledged(mesh) == 4)
        mesh.up()
        wait_for(lambda: acknowledged(mesh, "2") == 3)
        said = end(follower)
    assert all(text in said for text in ("node 2 is not running", "line 4: '9'", "line 6"))
    assert found(mesh) == Counter(["1,20", "2,21", "1,23", "24,1", "25,2", "26,2", "27,1"])


def test_flags_that_do_not_go_together_are_refused(make_mesh, tmp_path):
    mesh = make_mesh(grid(1, 1))
    for cause, *words in (
        (b"--follow needs files", "-", "--follow"),
        (b"leave out --resume", "-", "--new-only", "--resume", "1"),
        (b"wildcards", "-", "--topic", "a/#"),
        (b"No such file", "-", tmp_path / "missing"),
    ):
        assert cause in mesh.run("send", *words, "--node", 1, status=2, stdin=b"").stderr
