import shutil
import stat
from contextlib import closing

import pytest

from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.schema import RULINGS_FILE, read_identity
from anyk.common.encoding import short_digest
from anyk.common.errors import DamagedError
from anyk.common.keys import Revocation
from anyk.common.net.rpc import RefusedError
from anyk.common.storage.holdings import HOLDINGS, Holding
from anyk.common.storage.pages import Page
from anyk.common.storage.records import SIZE, Owner, Size
from anyk.common.wire.requests import Done, Fetch, Revoke
from anyk.deploy.layout.topology import grid, ring
from anyk.deploy.targets import local
from anyk.node.sqlite_store import open_store
from support.live import lines_for, running, wait_for, with_keys_only


def test_each_key_has_only_its_own_rights(make_mesh, tmp_path, rng):
    mesh, lines = make_mesh(grid(2, 1), allow_faults=True).up(), lines_for("12", 3, rng)
    sender, collector, operator = (
        with_keys_only(mesh, tmp_path / role, f"{role}.key")
        for role in ("sender", "collector", "operator")
    )
    sender.send(lines, "--wait")
    operator.run("put", "-", "--name", "f", stdin=b"firmware")
    assert collector.collect("1") == lines
    assert collector.run("get", "f", "--via", 1, "-o", "-").stdout == b"firmware"
    assert sender.status()["up"] == collector.status()["up"] == 2
    for each in (sender, operator):
        assert b"needs collector.key" in each.run("collect", "--via", 1, status=2).stderr
    assert b"needs collector.key" in operator.run("get", "f", "-o", "-", status=2).stderr
    assert b"needs sender.key or operator.key" in collector.send(lines, status=(1, 3)).stderr
    assert b"needs operator.key" in collector.run("rm", "f", status=2).stderr
    assert b"needs authority.key" in operator.run("revoke", "2", status=2).stderr
    with pytest.raises(RefusedError, match=r"needs collector\.key or operator\.key"):
        sender.call("1", Fetch((0, 0)), Page)
    with pytest.raises(RefusedError, match=r"needs operator\.key"):
        collector.call("1", Revoke([]), Done)
    with pytest.raises(RefusedError, match="authority's signature"):
        mesh.call("1", Revoke([Revocation.issue(mesh.operator, bytes(32))]), Done)


def test_a_stolen_node_gives_away_no_other_s_readings_or_any_file(make_mesh, rng):
    mesh, secret = make_mesh(grid(2, 1), any=1).up(), rng.randbytes(300)
    mesh.send([b"1 " + secret.hex().encode()], "--wait")
    mesh.run("put", "-", "--name", "f", stdin=secret)
    thief = read_identity(mesh.folder_of("2") / "node.key")
    (packet,) = (
        LinearSystem(mesh.call("2", Fetch((0, 0)), Page).whole_blocks()).solve(mesh.key).packets
    )
    assert len(packet.readings(mesh.collector)) == 1
    for other_keys in ([], [mesh.collector.public_key]):
        with pytest.raises(DamagedError, match="not encrypted to this key"):
            packet.contents(thief, *other_keys)
    local.down(mesh, mesh.members)
    # With k = 1 its fragment is the whole file, so only the key stands in the way.
    assert mesh.run("get", "f", "--from-disk", mesh.data_dir("2"), "-o", "-").stdout == secret
    (mesh.path / "collector.key").write_text(thief.seed.hex())
    mesh.run("get", "f", "--from-disk", mesh.data_dir("2"), "-o", "-", status=2)


def test_a_revocation_spreads_and_outlasts_restarts(make_mesh, tmp_path, rng):
    mesh, lines = make_mesh(ring(5), any=2, lost_after_s=1000).up(), lines_for("1", 3, rng)
    mesh.send(lines, "--wait")
    loot = shutil.copytree(mesh.folder_of("1"), tmp_path / "loot")
    configs = {node: mesh.config_file(node).read_text() for node in "25"}
    local.down(mesh, "15")
    assert b"Not confirmed by 5" in mesh.run("revoke", "1", status=3).stderr
    mesh.reload()
    # As on Pis, whose configs still name the thief.
    local.down(mesh, "2")
    for node, text in configs.items():
        mesh.config_file(node).write_text(text)
        (mesh.folder_of(node) / RULINGS_FILE).unlink()
    mesh.up()
    wait_for(lambda: mesh.describe("5").revocations)
    with running("node", loot / "node.toml"):
        wait_for(lambda: all(mesh.describe(n).counters.get("strangers_refused") for n in "25"))
        assert not any("1" in mesh.describe(node).linked for node in "25")
        later = lines_for("3", 3, rng)
        mesh.send(later, "--wait")
    assert mesh.collect("3") == sorted(lines + later)
    assert b"All nodes know of 1 revocation" in mesh.run("revoke").stderr


def test_a_new_sender_s_key_shuts_the_old_one_out(make_mesh, tmp_path, rng):
    mesh, lines = make_mesh(grid(2, 1)).up(), lines_for("2", 1, rng)
    old = with_keys_only(mesh, tmp_path / "old", "sender.key")
    mesh.run("revoke", "--sender")
    assert b"revoked" in old.send(lines, status=(1, 3)).stderr
    local.down(mesh, mesh.members)
    mesh.up()
    with_keys_only(mesh, tmp_path / "new", "sender.key").send(lines, "--wait")
    assert mesh.collect("1") == lines


def test_secrets_are_private_and_in_no_log_or_config(make_mesh, rng):
    mesh = make_mesh(grid(2, 1)).up()
    mesh.run("add", "3")
    said = mesh.run("revoke", "--sender").stderr + mesh.run("status", "--json").stdout
    mesh.reload()
    mesh.send(lines_for("123", 1, rng), "--wait")
    keys = list(mesh.path.rglob("*.key"))
    assert (len(keys), {stat.S_IMODE(key.stat().st_mode) for key in keys}) == (7, {0o600})
    others = [file for file in mesh.path.rglob("*") if file.is_file() and file not in keys]
    everything = said + b"".join(file.read_bytes() for file in others if file.suffix != ".pid")
    for identity in map(read_identity, keys):
        assert identity.seed not in everything
        assert identity.seed.hex().encode() not in everything


def test_a_revocation_clears_what_was_believed(make_mesh, rng):
    mesh, lines = make_mesh(ring(4), any=2, lost_after_s=1), lines_for("12", 3, rng)
    for node in mesh.members:
        with closing(open_store(mesh.data_dir(node), Owner(mesh.key, node))) as store:
            SIZE.put(store, (), Size(2**40, 2**31, 4, None))
            HOLDINGS.put(store, (short_digest(("1", 7)),), Holding("1", 7, known=1000))
            store.commit()
    mesh.up().send(lines, "--wait")
    assert mesh.collect("1", status=3) == lines
    mesh.run("revoke", "4")
    wait_for(lambda: {mesh.describe(n).size.storage_count for n in "123"} == {3}, every_s=1)
    assert mesh.collect("1") == lines


def test_a_revoked_node_that_cannot_be_retired_gets_nothing(make_mesh):
    mesh = make_mesh(grid(3, 1), any=3).up()
    mesh.run("revoke", "3")
    mesh.up()
    assert b"revoked" in mesh.send([b"3 secret"], status=2).stderr
    assert [node["revoked"] for node in mesh.status()["nodes"]] == [False, False, True]
