"""`anyk revoke --collector` and `--operator`, on daemons."""

import asyncio
import json
import os
import shutil
import sqlite3
from contextlib import closing, suppress
from itertools import count

import pytest

from anyk.common import limits
from anyk.common.config.schema import RULINGS_FILE, read_identity
from anyk.common.errors import AnykError, InputError
from anyk.common.wire.requests import Describe, Description
from anyk.deploy.layout.topology import grid
from anyk.deploy.revocation.folder import replace_keys, update_nodes
from anyk.deploy.targets import local
from anyk.deploy.targets.compose import hand_out_keys
from anyk.node.protocol.query.rights import Role
from support.live import anyk, lines_for, running, wait_for, with_keys_only


def cards(mesh, nodes):
    return [word for node in nodes for word in ("--from-disk", mesh.data_dir(node))]


def read(*words, **options):
    return sorted(anyk("collect", *words, **options).stdout.splitlines())


def test_the_new_collector_s_key_and_m_cards_are_enough(make_mesh, tmp_path, rng):
    mesh = make_mesh(grid(3, 1), any=2).up()
    old, new = lines_for("12", 2, rng), lines_for("12", 2, rng)
    mesh.send(old, "--wait")
    mesh.run("put", "-", "--name", "old", stdin=b"one")
    local.down(mesh, "23")
    early = [shutil.copytree(mesh.data_dir(node), tmp_path / f"card{node}") for node in "23"]
    mesh.up()
    thief = with_keys_only(mesh, tmp_path / "thief", "collector.key")
    said = mesh.run("revoke", "--collector", "--operator").stderr
    assert b"backup of the keys is now out of date" in said
    mesh.run("revoke", "--collector")
    mesh.send(new, "--wait")
    mesh.run("put", "-", "--name", "new", stdin=b"two")
    assert mesh.collect("3") == sorted(old + new)
    assert b"revoked" in thief.run("collect", status=1).stderr
    # A collector needs only the new key, whatever its mesh.toml is.
    behind = with_keys_only(thief, tmp_path / "behind")
    shutil.copy(mesh.path / "collector.key", behind.path)
    assert behind.collect("1") == sorted(old + new)
    assert behind.run("get", "new", "-o", "-").stdout == b"two"
    local.down(mesh, mesh.members)

    (alone := tmp_path / "alone").mkdir()
    shutil.copy(mesh.path / "collector.key", alone)
    before = [word for card in early for word in ("--from-disk", card)]
    for folder in alone, behind.path, mesh.path:
        assert read(folder, *cards(mesh, "23")) == sorted(old + new)
        assert read(folder, *before) == old
        for name, disks, content in (
            ("old", before, b"one"),
            ("old", cards(mesh, "13"), b"one"),
            ("new", [*before, *cards(mesh, "13")], b"two"),
        ):
            assert anyk("get", folder, name, *disks, "-o", "-").stdout == content
    for _ in "with mesh.toml", "without":
        assert read(thief.path, *cards(mesh, "123"), status=3) == old
        failed = anyk("get", thief.path, "new", *cards(mesh, "123"), "-o", "-", status=1)
        assert (failed.stdout, b"copy the new" in failed.stderr) == (b"", True)
        (thief.path / "mesh.toml").unlink(missing_ok=True)


@pytest.mark.parametrize("role", ["collector", "operator", "sender"])
def test_an_open_connection_of_the_old_key_is_served_no_more(make_mesh, tmp_path, role):
    mesh = make_mesh(grid(2, 1)).up()
    thief, owner = (with_keys_only(mesh, tmp_path / each, f"{role}.key") for each in "ab")

    async def ask_before_and_after():
        with closing(thief.client("2")) as stolen, closing(owner.client("2")) as own:
            for client in stolen, own:
                await client.call(Describe(), Description)
            await asyncio.to_thread(mesh.run, "revoke", f"--{role}")
            shutil.copy(mesh.path / f"{role}.key", owner.path)
            with pytest.raises(AnykError, match="has been revoked"):
                await stolen.call(Describe(), Description)
            assert (await own.call(Describe(), Description)).revocations == 1

    asyncio.run(ask_before_and_after())


def test_a_running_collector_goes_on_with_the_new_keys(make_mesh, tmp_path, rng):
    mesh, archive = make_mesh(grid(2, 1)).up(), tmp_path / "archive"
    elsewhere = with_keys_only(mesh, tmp_path / "elsewhere", "collector.key")

    def archived(file):
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"file:{file}?mode=ro", uri=True)) as db,
        ):
            return db.execute("SELECT count(*) FROM readings").fetchone()[0]

    flags = "--follow", "--quiet", "--every", "0.2s", "--archive"
    with (
        running("collect", mesh.path, *flags, archive),
        running("collect", elsewhere.path, *flags, other := tmp_path / "other"),
    ):
        mesh.send(lines_for("1", 2, rng), "--wait")
        wait_for(lambda: archived(archive) == archived(other) == 2)
        mesh.run("revoke", "--collector", "--operator")
        mesh.send(lines_for("1", 2, rng), "--wait")
        wait_for(lambda: archived(archive) == 4)
        assert archived(other) == 2
        shutil.copy(mesh.path / "collector.key", elsewhere.path)
        wait_for(lambda: archived(other) == 4)


@pytest.mark.slow
def test_nodes_with_old_configs_blank_cards_or_none_yet_catch_up(make_mesh, tmp_path, rng):
    mesh = make_mesh(grid(3, 1), any=2).up()
    mesh.run("put", "-", "--name", "f", stdin=b"firmware")
    thief = with_keys_only(mesh, tmp_path / "thief", "operator.key", "collector.key")
    config = mesh.config_file("3").read_text()
    local.down(mesh, "3")
    said = mesh.run("revoke", "--collector", "--operator", status=3).stderr
    assert b"keeps encrypting to the old collector.key until it hears" in said
    # As on a Pi that has not been deployed again.
    mesh.config_file("3").write_text(config)
    (mesh.folder_of("3") / RULINGS_FILE).unlink()
    local.down(mesh, "12")
    # Alone, it knows only the old key, which the new file still has.
    assert mesh.up("3").describe("3").revocations == 0
    mesh.up("2")
    wait_for(lambda: mesh.describe("3").amendment)
    local.down(mesh, "23")
    # A blank card with the new config needs no neighbour.
    local.destroy(mesh, "1")
    mesh.up("1")
    assert b"revoked" in thief.run("status", status=1).stderr
    mesh.up().run("add", "4")
    mesh.reload()
    mesh.send(lines := lines_for("1234", 1, rng), "--wait")
    mesh.run("repair")
    assert mesh.collect("4") == lines
    assert json.loads(mesh.run("ls", "--json").stdout)["files"][0]["intact"] == list("1234")
    assert b"All nodes know of 2 revocations" in mesh.run("revoke").stderr
    local.down(mesh, mesh.members)
    assert not read(thief.path, *cards(mesh, "1234"), status=3)


@pytest.mark.slow
def test_a_replacement_that_is_interrupted_anywhere_loses_no_key(make_mesh, monkeypatch, rng):
    mesh, sent, rename = make_mesh(grid(2, 1)).up(), [], os.replace
    mesh.run("put", "-", "--name", "f", stdin=b"firmware")
    for allowed in count():
        left = iter(range(allowed))

        def rename_until_cut(*paths, left=left):
            if next(left, None) is None:
                raise KeyboardInterrupt
            rename(*paths)

        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", rename_until_cut)
            replace_keys(folder := type(mesh)(mesh.path), [Role.COLLECTOR, Role.OPERATOR])
            update_nodes(folder)
            break
        # One node starts with whatever has been written.
        local.down(mesh, "1")
        mesh.up().send(lines := lines_for("12", 1, rng), "--wait")
        assert mesh.collect("2") == (sent := sorted(sent + lines))
    assert allowed == 7
    assert b"All nodes know" in mesh.run("revoke").stderr
    assert mesh.run("get", "f", "-o", "-").stdout == b"firmware"
    mesh.reload()
    assert {mesh.describe(node).amendment for node in "12"} == {mesh.config.mesh.amendment}


def test_nothing_changes_unless_a_key_can_be_replaced(make_mesh, tmp_path, monkeypatch):
    mesh = make_mesh(grid(2, 1))
    assert b"start them" in mesh.run("revoke", "--operator", status=1).stderr
    mesh.up()
    behind = with_keys_only(mesh, tmp_path / "behind", "authority.key", "operator.key")
    assert b"needs collector.key" in behind.run("revoke", "--collector", status=2).stderr
    shutil.copy(mesh.path / "collector.key", behind.path)
    mesh.run("revoke", "--collector")
    before = {file: file.read_bytes() for file in behind.path.glob("*.*")}
    said = behind.run("revoke", "--operator", "--collector", status=2).stderr
    assert b"collector.key has been revoked" in said
    assert b"no node in reach" in behind.run("revoke", "--endorse", "f", status=2).stderr
    assert {file: file.read_bytes() for file in behind.path.glob("*.*")} == before
    monkeypatch.setattr(limits, "REPLACEMENTS", 1)
    with pytest.raises(InputError, match="make a new mesh"):
        replace_keys(mesh, [Role.COLLECTOR])


def test_a_file_that_was_out_of_reach_is_named_and_endorsed(make_mesh):
    mesh = make_mesh(grid(3, 1), any=2).up("1", "2")
    mesh.run("put", "-", "--name", "f", "--n", 2, "--k", 1, stdin=b"firmware")
    local.down(mesh, "12")
    mesh.up("3").run("revoke", "--operator", status=3)
    assert b"--endorse" in mesh.up().run("ls").stderr
    assert b"--endorse" in mesh.run("get", "f", "-o", "-", status=2).stderr
    mesh.run("revoke", "--endorse", "f")
    assert mesh.run("get", "f", "-o", "-").stdout == b"firmware"


def test_a_deployment_gets_the_new_keys_and_the_revocations(make_mesh, tmp_path):
    mesh = make_mesh(grid(2, 1))
    mesh.run("revoke", "--collector", status=3)
    hand_out_keys(mesh.path, volumes := tmp_path / "volumes")
    key = read_identity(volumes / "collector" / "collector.key")
    assert len(key.line) == 2
    assert key.public_key.hex() in (volumes / "node-1" / "node.toml").read_text()
    bundled, own = (each / RULINGS_FILE for each in (volumes / "node-1", mesh.folder_of("1")))
    assert bundled.read_bytes() == own.read_bytes()
    # A damaged copy keeps no node down.
    own.write_bytes(own.read_bytes()[:-9])
    assert mesh.up().describe("1").node == "1"
