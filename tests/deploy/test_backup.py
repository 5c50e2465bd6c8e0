import os
import pty
import shutil
import stat
import subprocess
from dataclasses import replace

import pytest

from anyk.client.mesh_folder import KEY_FILES
from anyk.common.config.schema import Subscription
from anyk.common.errors import DamagedError, InputError
from anyk.deploy.backup import back_up, recover
from anyk.deploy.layout.topology import Topology, grid
from anyk.deploy.provision.vault import Vault
from anyk.deploy.targets import local
from support.live import ANYK, LiveMesh, anyk, lines_for

PHRASE = "correct horse"
PIPED = "--passphrase-file", "-"


def files_in(folder):
    found = (file for file in folder.rglob("*") if file.is_file() and file.suffix != ".pid")
    return {str(file.relative_to(folder)): file.read_bytes() for file in found}


def never_asked():
    raise AssertionError("it asks for the passphrase before it has checked the rest")


@pytest.fixture
def saved(make_mesh, tmp_path):
    mesh = make_mesh(grid(2, 1))
    back_up(mesh, tmp_path / "backup", lambda: PHRASE)
    return mesh, tmp_path / "backup"


def test_a_lost_folder_is_recovered_and_operates_the_running_mesh(make_mesh, tmp_path, rng):
    mesh, file = make_mesh(grid(3, 1), any=2).up(), tmp_path / "backup"
    mesh.send(old := lines_for("123", 2, rng), "--wait")
    mesh.run("put", "-", "--name", "f", stdin=b"firmware")
    mesh.run("revoke", "--collector", "--operator")
    mesh.run("backup", file, *PIPED, stdin=PHRASE.encode())
    # The daemons keep their cards, as they would on machines of their own.
    for lost in (*mesh.path.glob("*.key"), *mesh.path.glob("nodes/*/node.key")):
        lost.unlink()
    anyk("recover", tmp_path / "new", "--backup", file, *PIPED, stdin=PHRASE.encode())

    new = LiveMesh(tmp_path / "new")
    assert new.status()["up"] == 3
    assert b"Started 0 daemons; 3 of 3" in new.run("up").stderr
    assert b"by hand: nodes 1, 2, 3" in new.run("down").stderr
    new.run("revoke", "--collector", "--sender")
    new.send(lines := lines_for("123", 1, rng), "--wait")
    new.run("reconfigure", "--epoch", "0.3s")
    assert new.collect("2") == sorted(old + lines)
    assert new.run("get", "f", "-o", "-").stdout == b"firmware"
    # A node that is destroyed is set up again from the backup.
    local.destroy(mesh, "3")
    try:
        new.up().run("repair")
    finally:
        local.down(new, "3")
    local.down(mesh, "12")
    cards = "--from-disk", mesh.data_dir("1"), "--from-disk", new.data_dir("3")
    assert sorted(new.run("collect", *cards).stdout.splitlines()) == sorted(old + lines)


def test_it_has_every_key_and_config_and_shows_none(make_mesh, tmp_path):
    ids = "../up", "a b/c"
    mqtt = Subscription(broker="b:1", topics=["#"], password_file="secret", ca_file="/etc/absent")
    mesh = make_mesh(Topology.of(dict.fromkeys(ids), [ids]), settings={"mqtt": mqtt})
    for node in ids:
        (mesh.folder_of(node) / "secret").write_text("hunter2")
    mesh.run("revoke", "--collector", status=3)
    said = mesh.run("backup", file := tmp_path / "backup", *PIPED, stdin=PHRASE.encode()).stderr
    assert b"/etc/absent" in said
    recover(new := tmp_path / "deep" / "new", file, lambda: PHRASE)
    assert files_in(new) == files_in(mesh.path)
    secrets = [file, *new.rglob("*.key"), *new.rglob("secret"), *new.rglob("*.toml")]
    assert {stat.S_IMODE(each.stat().st_mode) for each in secrets} == {0o600}
    for text in b"hunter2", b"collector.key", (new / "collector.key").read_bytes()[:32]:
        assert text not in file.read_bytes()


def test_an_existing_folder_gets_what_it_lacks_and_loses_nothing(saved):
    mesh, file = saved
    before = files_in(mesh.path)
    (mesh.path / "collector.key").unlink()
    shutil.rmtree(mesh.folder_of("2"))
    assert recover(mesh.path, file, lambda: PHRASE)[1] == 3
    assert files_in(mesh.path) == before
    mesh.run("revoke", "--collector", status=3)
    (mesh.path / "sender.key").unlink()
    newer = files_in(mesh.path)
    with pytest.raises(InputError, match=r"collector\.key differs"):
        recover(mesh.path, file, lambda: PHRASE)
    assert files_in(mesh.path) == newer
    with pytest.raises(InputError, match="not a folder"):
        recover(file, file, never_asked)


def test_a_backup_replaces_nothing_and_lacks_no_key(saved, tmp_path):
    (mesh, file), other = saved, tmp_path / "other"
    with pytest.raises(InputError, match="choose a new name"):
        back_up(mesh, file, never_asked)
    with pytest.raises(InputError, match="cannot write"):
        back_up(mesh, tmp_path / "absent" / "backup", never_asked)
    with pytest.raises(InputError, match="at least 8"):
        back_up(mesh, other, lambda: "short")
    for name in KEY_FILES:
        kept = (mesh.path / name).rename(tmp_path / name)
        with pytest.raises(InputError, match=f"needs {name}"):
            back_up(LiveMesh(mesh.path), other, never_asked)
        (mesh.path / name).write_text("00" * 32)
        with pytest.raises(InputError, match=f"{name} is not this mesh's"):
            back_up(LiveMesh(mesh.path), other, never_asked)
        shutil.copy(kept, mesh.path)
    mesh.run("revoke", "--collector", status=3)
    shutil.copy(tmp_path / "collector.key", mesh.path)
    with pytest.raises(InputError, match="has been revoked"):
        back_up(LiveMesh(mesh.path), other, never_asked)
    assert not other.exists()


def test_damage_is_told_from_a_wrong_passphrase(saved, tmp_path):
    (mesh, file), new = saved, tmp_path / "new"
    data = file.read_bytes()
    with pytest.raises(InputError, match="not this backup's passphrase"):
        recover(new, file, lambda: PHRASE + " ")
    for at in range(len(data)):
        for spoilt in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            with pytest.raises(DamagedError, match="damaged or cut short"):
                Vault.parse(spoilt)
    file.write_bytes(data[:100])
    for given, cause in (file, "cut short"), (mesh.path / "mesh.toml", "no backup"), (new, "read"):
        with pytest.raises(InputError, match=cause):
            recover(new, given, never_asked)
    assert not new.exists()


@pytest.mark.parametrize(
    "cost", [{"passes": 0}, {"passes": 33}, {"memory_kib": 7}, {"memory_kib": 2**32 - 1}]
)
def test_a_file_cannot_ask_for_any_time_or_memory(cost):
    with pytest.raises(DamagedError, match="time or memory"):
        Vault.parse(replace(Vault(1, 8, bytes(16), b""), **cost).to_bytes())


def test_a_backup_writes_nothing_outside_its_folder(tmp_path):
    for name in "../outside", str(tmp_path / "outside"), "", "a\0":
        vault = Vault.lock({"mesh.toml": b"", name: b"x"}, PHRASE)
        (file := tmp_path / "backup").write_bytes(vault.to_bytes())
        with pytest.raises(InputError, match="does not hold a mesh folder"):
            recover(tmp_path / "new", file, lambda: PHRASE)
        assert list(tmp_path.iterdir()) == [file]


def test_a_passphrase_is_the_same_however_its_file_was_saved(make_mesh, tmp_path):
    mesh, file, text = make_mesh(grid(2, 1)), tmp_path / "backup", tmp_path / "phrase"
    assert b"--passphrase-file" in mesh.run("backup", file, stdin=b"", status=2).stderr
    for unusable in b"", "crème brûlée".encode("utf-16"), b"x" * 5000:
        assert b"no passphrase" in mesh.run("backup", file, *PIPED, stdin=unusable, status=2).stderr
    mesh.run("backup", file, *PIPED, stdin="crème brûlée".encode())
    text.write_bytes("\ufeffcre\u0300me bru\u0302le\u0301e \r\nmore\r\n".encode())
    anyk("recover", tmp_path / "new", "--backup", file, "--passphrase-file", text)


def test_a_terminal_is_asked_twice_and_shows_nothing(make_mesh, tmp_path):
    mesh, file, (master, slave) = make_mesh(grid(2, 1)), tmp_path / "backup", pty.openpty()
    screen, words = b"", [*ANYK, "backup", mesh.path, file]
    streams = {"stdin": slave, "stderr": slave}
    with subprocess.Popen(words, **streams, start_new_session=True) as process:
        for turn, typed in enumerate(["a first try", "a frist try", PHRASE, PHRASE], 1):
            while screen.count(b"Passphrase:") + screen.count(b"confirmation:") < turn:
                screen += os.read(master, 1024)
            os.write(master, f"{typed}\n".encode())
    os.close(master)
    os.close(slave)
    assert (process.returncode, b"do not match" in screen, b"try" in screen) == (0, True, False)
    assert "collector.key" in Vault.read(file).unlock(PHRASE)


def test_init_says_to_back_up_the_keys(tmp_path):
    assert b"anyk backup" in anyk("init", tmp_path / "mesh", "--grid", "2x1").stderr
