"""The JSON API, and who may use it."""

import gzip
import json
import stat

import pytest

from anyk.blocking import Mesh
from anyk.collector.dashboard import guard
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import grid
from support.browser import dashboard_of
from support.live import wait_for

KILL = {"do": "kill", "nodes": ["1"]}
# No body is inflated, so none can be a bomb.
GZIP = {"Content_Encoding": "gzip"}


def test_it_reports_the_mesh_its_readings_and_what_a_fresh_collection_finds(make_mesh, rng):
    mesh = make_mesh(grid(3, 1), allow_faults=True, any=2).up()
    api = Mesh(mesh.path)
    api.send_each({"1": ['{"in": {"c": 1.5}, "s": "x"}', "none"], "3": "3;7,5"}, wait=True)
    with dashboard_of(mesh) as dashboard:
        wait_for(lambda: dashboard.get("mesh")["archived"] == 3)
        state = wait_for(lambda: (found := dashboard.get("mesh"))["up"] == 3 and found)
        assert state["can_lose"] == {"readings": 1, "files": None}
        assert [(each["nodes"], each["up"]) for each in state["links"]] == [
            (["1", "2"], True),
            (["2", "3"], True),
        ]
        assert [each["acknowledged"] for each in state["nodes"]] == [2, 0, 1]
        assert sorted(dashboard.get("readings")["fields"]) == ["2", "in.c"]
        for field, source, value in (("in.c", "1", 1.5), ("2", "3", 7.5)):
            (series,) = dashboard.get(f"series?field={field}")["series"]
            assert (series["source"], [p[::2] for p in series["points"]]) == (source, [[0, value]])

        def is_busy():
            api.send("2", rng.randbytes(50_000))
            return min(each["bytes_per_s"] for each in dashboard.get("mesh")["links"]) > 10_000

        assert dashboard.get("average") is None
        dashboard.post("average", field="2", via="2")
        assert wait_for(lambda: dashboard.get("average")["result"])["mean"] == pytest.approx(7.5)
        dashboard.post("average", field="2", topic="absent")
        assert wait_for(lambda: dashboard.get("average")["result"])["mean"] is None
        assert dashboard.get("recovery")["drill"] is None
        dashboard.post("faults", do="destroy", nodes=["1"])
        found = dashboard.drill()
        assert (found["drill"]["state"], found["drill"]["recovered"]) == ("complete", 3)
        assert "recovered" in found["sources"][0]["packets"]
        dashboard.post("faults", do="kill", nodes=["2", "3"])
        found = dashboard.drill()["drill"]
        assert (found["state"], found["recovered"], found["missing"]) == ("incomplete", 0, 3)
        wait_for(lambda: dashboard.get("mesh")["up"] == 0, every_s=0.1)
        dashboard.post("faults", do="restart", nodes=["1", "2", "3"])
        wait_for(is_busy, every_s=0.1)

        api.put("f", __file__, n=3, k=2)
        wait_for(lambda: dashboard.get("mesh")["can_lose"]["files"] == 1, every_s=0.1)


def test_bad_requests_and_other_sites_are_refused(make_mesh):
    mesh = make_mesh(grid(2, 1), allow_faults=True).up()
    with dashboard_of(mesh) as dashboard:
        port = dashboard.address.rpartition(":")[2]
        for status, method, name, body, headers in [
            (403, "POST", "faults", KILL, {"Origin": "http://other.test"}),
            (403, "POST", "faults", KILL, {"Origin": "null"}),
            (403, "POST", "faults", KILL, {"Origin": "http://127.0.0.1:1"}),
            (403, "GET", "readings", None, {"Host": f"rebound.test:{port}"}),
            (415, "POST", "faults", KILL, {"Content_Type": "text/plain"}),
            (400, "POST", "faults", b"{", {}),
            (400, "POST", "faults", b"[" * 100_000, {}),
            (400, "POST", "faults", b" " * 2**20 + json.dumps(KILL).encode(), {}),
            (400, "POST", "faults", gzip.compress(json.dumps(KILL).encode()), GZIP),
            (400, "POST", "faults", {"do": "kill", "nodes": []}, {}),
            (400, "POST", "faults", {"do": "kill", "nodes": ["1", "9"]}, {}),
            (400, "POST", "faults", {"do": "burn", "nodes": ["1"]}, {}),
            (400, "POST", "average", {"field": "0"}, {}),
            (400, "POST", "average", {"field": "\ud800"}, {}),
            (400, "GET", "series", None, {}),
            (400, "GET", "chart", None, {}),
            (400, "GET", "chart?field=1&since=2&until=2", None, {}),
            (400, "GET", "chart?field=1&since=soon", None, {}),
            (400, "GET", f"chart?field=1&until={2**63}", None, {}),
            (400, "GET", "chart?field=1&bins=0", None, {}),
            (400, "POST", "average", {"field": "1", "topic": "a/#/b"}, {}),
            (400, "POST", "drill", {"via": ["1"]}, {}),
            (404, "GET", "nothing", None, {}),
            (405, "GET", "faults", None, {}),
        ]:
            found, answer = dashboard.request(method, name, body, **headers)
            assert (found, list(answer)) == (status, ["error"]), (name, headers)
        assert mesh.pid("1")


def test_it_follows_a_node_that_is_added(make_mesh):
    mesh = make_mesh(grid(2, 1), allow_faults=True, any=1).up()
    with dashboard_of(mesh) as dashboard:
        assert "of 2 nodes" in dashboard.get("mesh")["guarantee"]
        mesh.run("add", "shed")
        dashboard.post("faults", do="kill", nodes=["shed"])
        assert "of 3 nodes" in dashboard.get("mesh")["guarantee"]
    assert not mesh.pid("shed")


@pytest.mark.parametrize(("allow_faults", "flags"), [(False, []), (True, ["--read-only"])])
def test_faults_need_a_mesh_and_a_page_that_allow_them(make_mesh, allow_faults, flags):
    mesh = make_mesh(grid(1, 1), allow_faults=allow_faults).up()
    with dashboard_of(mesh, *flags) as dashboard:
        assert dashboard.request("POST", "faults", KILL)[0] == 403
        assert not dashboard.get("mesh")["nodes"][0]["allows_faults"]
    assert mesh.pid("1")


def test_a_token_guards_every_route(make_mesh, tmp_path):
    mesh, file = make_mesh(grid(1, 1), allow_faults=True), tmp_path / "token"
    with dashboard_of(mesh, "--token-file", file) as dashboard:
        token = file.read_text().strip()
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        names = "mesh", "recovery", "readings", "series", "average", "chart", "latest"
        routes = [("GET", name) for name in names]
        for method, name in routes + [("POST", name) for name in ("average", "drill", "faults")]:
            for given in ("", "Bearer", f"Bearer {token[:-1]}", "Bearer \xff"):
                assert dashboard.request(method, name, Authorization=given)[0] == 401
        headers = {"Authorization": f"Bearer {token}", "Host": "proxy.test"}
        assert dashboard.request("GET", "mesh", **headers)[1]["up"] == 0
    file.write_text("short\n")
    with pytest.raises(InputError, match="16 or more"):
        guard.read_token(file)


def test_a_second_call_opens_the_page_of_the_first(make_mesh, tmp_path, monkeypatch):
    mesh, opened, browser = make_mesh(grid(1, 1)), tmp_path / "opened", tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > {opened}\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    with dashboard_of(mesh) as dashboard:
        wait_for((mesh.path / "archive.sqlite.url").exists)
        mesh.run("dashboard")
        assert wait_for(lambda: opened.exists() and opened.read_text()) == dashboard.url + "\n"
        flags = "--archive", tmp_path / "other", "--listen", dashboard.address
        assert b"already in use" in mesh.run("dashboard", *flags, status=1).stderr
    assert not (mesh.path / "archive.sqlite.url").exists()
