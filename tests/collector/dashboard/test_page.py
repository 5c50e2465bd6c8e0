"""The page, in real headless Chromium, on real daemons."""

import json
import re
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from threading import Thread

import pytest
from playwright.sync_api import expect

from anyk.blocking import Mesh
from anyk.deploy.layout.topology import Topology, grid, random_geometric
from support.browser import browser_page, chromium, dashboard_of
from support.live import wait_for

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(autouse=True)
def _needs_chromium():
    chromium()


def temperatures(mesh, count=5):
    readings = {
        source: [json.dumps({"celsius": at + number}) for number in range(count)]
        for at, source in enumerate(mesh.sources)
    }
    Mesh(mesh.path).send_each(readings, wait=True)


def node(page, name):
    return page.get_by_role("button", name=f"Node {name},")


def middle(locator):
    box = locator.locator(".body").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


@pytest.mark.slow
def test_a_region_is_destroyed_and_every_reading_comes_back(make_mesh):
    mesh = make_mesh(grid(4, 3), allow_faults=True, any=4).up()
    temperatures(mesh)
    with dashboard_of(mesh) as dashboard, browser_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(dashboard.url)
        expect(page.locator("#up")).to_have_text("12 of 12")
        expect(page.locator("#margin")).to_have_text("8 nodes")
        expect(page.locator("#archived")).to_have_text("60")
        expect(page.locator("#chart-legend button")).to_have_count(12)
        expect(page.get_by_label("Across")).to_have_value("number")

        page.get_by_role("button", name="Aim a disaster").click()
        page.get_by_label("Radius").fill("440")
        page.mouse.move(*middle(node(page, 7)))
        page.mouse.down()
        page.mouse.move(*middle(node(page, 5)), steps=4)
        page.mouse.up()
        page.get_by_role("button", name="Destroy 6 nodes").click()
        expect(page.locator("#verdict")).to_have_text(re.compile("^All 60 readings recovered"))
        expect(page.locator("#up")).to_have_text("6 of 12")
        expect(page.locator("#margin")).to_have_text("2 nodes")
        expect(page.locator("#least")).to_contain_text(re.compile("all 6 storage .* start nodes"))
        expect(page.locator("#packets td.recovered")).to_have_count(12)
        gone = {name for name in mesh.members if not list(mesh.data_dir(name).glob("*.sqlite"))}
        assert gone == {"1", "2", "5", "6", "9", "10"}
        assert gone.isdisjoint(dashboard.get("recovery")["drill"]["nodes_read"])

        # With three left, the same verdict must not appear, though the archive has everything.
        # They still have their own readings.
        for name in ("3", "7", "11"):
            node(page, name).click()
            page.get_by_role("button", name="Kill").click()
            expect(node(page, name)).to_have_class(re.compile("down"))
        expect(page.locator("#verdict")).to_contain_text("45 in the archive did not come")
        expect(page.locator("#margin")).to_have_text("1 node short")
        expect(page.locator("#packets td.lost")).to_have_count(9)

        page.get_by_role("button", name="Restart 9 nodes").click()
        expect(page.locator("#margin")).to_have_text("8 nodes")
        page.get_by_role("button", name="Collect afresh").click()
        expect(page.locator("#verdict")).to_have_text(re.compile("^All 60 readings recovered"))
        mesh.run("down")
        expect(page.locator("#verdict")).to_contain_text("out of reach now")
    assert all(url.startswith(dashboard.url) for url in asked)


@pytest.mark.slow
def test_it_says_how_many_suffice_after_healing(make_mesh):
    mesh = make_mesh(grid(3, 2), any=3, repair_after_s=2).up()
    temperatures(mesh)
    with dashboard_of(mesh) as dashboard, browser_page() as page:
        page.goto(dashboard.url)
        expect(page.locator("#margin")).to_have_text("3 nodes")
        expect(page.locator("#least")).not_to_contain_text("now suffice")
        mesh.run("down", "3", "6")
        expect(page.locator("#least")).to_contain_text("Any 2 now suffice.")
        expect(page.locator("#up")).to_have_text("4 of 6")
        expect(page.locator("#margin")).to_have_text("2 nodes")


def test_markup_in_ids_readings_topics_and_keys_shows_as_text(make_mesh):
    ids = [MARKUP, "__proto__", "</svg>&amp;"]
    mesh = make_mesh(Topology.of(dict.fromkeys(ids), pairwise(ids)), allow_faults=True).up()
    script = "<script>alert(2)</script>"
    readings = [script, json.dumps({"<b>key</b>": 7})]
    Mesh(mesh.path).send(MARKUP, readings, topic="<i>topic</i>", wait=True)
    with dashboard_of(mesh) as dashboard, browser_page() as page:
        alerts = []
        page.on("dialog", lambda dialog: alerts.append(dialog.message) or dialog.dismiss())
        page.goto(dashboard.url)
        oldest = page.locator("#readings tr").nth(1).locator("td")
        expect(oldest).to_have_text([MARKUP, "0", re.compile("."), "<i>topic</i>", script])
        expect(page.locator("#field option")).to_have_text(["<b>key</b>"])
        expect(page.locator("#chart-legend")).to_contain_text("<img src=x")
        expect(page.locator("#value-table tbody th")).to_have_text([MARKUP])
        expect(page.locator("#packets tbody th")).to_have_text(ids)
        node(page, MARKUP).click()
        expect(page.locator("#node-text")).to_contain_text(f"Node {MARKUP} is up")
        assert page.locator("body :is(img, script, b, i)").count() == 0
    assert alerts == []


def test_the_keyboard_alone_kills_destroys_and_averages(make_mesh):
    mesh = make_mesh(grid(3, 2), allow_faults=True).up()
    temperatures(mesh, 1)
    with dashboard_of(mesh) as dashboard, browser_page() as page:

        def press_until(key, selector):
            for _ in range(40):
                if page.locator(f"{selector}:focus").count():
                    return
                page.keyboard.press(key)
            pytest.fail(f"{key} never reaches {selector}")

        page.goto(dashboard.url)
        expect(page.locator("#ask")).to_be_enabled()
        expect(page.locator("#archived")).to_have_text("6")
        press_until("Tab", "#ask")
        page.keyboard.press("Enter")
        expect(page.locator("#average")).to_contain_text(
            re.compile(r"2\.(5|4999\d*|5000\d*) over 6")
        )
        assert page.evaluate("Chart.getChart('convergence').data.datasets.length") == 2

        press_until("Shift+Tab", ".node")
        for key in ("ArrowRight", "ArrowRight", "ArrowUp"):
            page.keyboard.press(key)
        expect(node(page, 6)).to_be_focused()
        press_until("Tab", "#kill")
        page.keyboard.press("Enter")
        wait_for(lambda: not mesh.pid("6"))

        press_until("Shift+Tab", "#aim")
        page.keyboard.press("Enter")
        for key in ["ArrowLeft"] * 18 + ["ArrowDown"] * 9:
            page.keyboard.press(key)
        press_until("Shift+Tab", "#strike")
        page.keyboard.press("Enter")
        expect(page.locator("#up")).to_have_text("4 of 6")
        assert [name for name in mesh.members if not mesh.pid(name)] == ["1", "6"]


def test_a_token_two_themes_and_200_nodes(make_mesh, tmp_path):
    mesh, token_file = make_mesh(random_geometric(200, None, 1)).up("1"), tmp_path / "token"
    with (
        dashboard_of(mesh, "--token-file", token_file) as dashboard,
        browser_page(color_scheme="dark") as page,
    ):
        page.goto(dashboard.url)
        page.get_by_label("needs its token").fill("wrong ü")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("That is not the token.")
        page.get_by_label("needs its token").fill(token_file.read_text().strip())
        page.keyboard.press("Enter")
        expect(page.locator("#up")).to_have_text("1 of 200")
        expect(page.locator(".node")).to_have_count(200)
        expect(page.locator("#faults")).to_be_hidden()
        expect(page.locator("html")).to_have_css("background-color", "rgb(17, 20, 24)")
        page.get_by_role("button", name="Light or dark").click()
        expect(page.locator("html")).to_have_css("background-color", "rgb(243, 244, 246)")


def test_another_sites_page_changes_nothing(make_mesh):
    mesh = make_mesh(grid(2, 1), allow_faults=True).up()
    with (
        dashboard_of(mesh) as dashboard,
        serving_a_blank_page() as other_site,
        browser_page() as page,
    ):
        page.goto(other_site)
        attempt = """([url, options]) => fetch(url, options).then((r) => r.type, () => "blocked")"""
        body = json.dumps({"do": "destroy", "nodes": ["1"]})
        simple = {"method": "POST", "body": body, "mode": "no-cors"}
        typed = {"method": "POST", "body": body, "headers": {"Content-Type": "application/json"}}
        outcomes = {
            page.evaluate(attempt, [f"{dashboard.url}api/{name}", options])
            for name, options in (("faults", simple), ("faults", typed), ("readings", {}))
        }
        assert outcomes <= {"blocked", "opaque"}
        assert mesh.pid("1")
        page.goto(dashboard.url)
        assert page.evaluate(attempt, [f"{dashboard.url}api/faults", typed]) == "basic"
        assert not mesh.pid("1")


@contextmanager
def serving_a_blank_page():
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def test_a_suspect_is_shown_with_its_evidence(make_mesh):
    mesh = make_mesh(grid(2, 2), allow_faults=True).up()
    temperatures(mesh, 1)
    with dashboard_of(mesh) as dashboard, browser_page() as page:
        page.goto(dashboard.url)
        expect(page.locator("#up")).to_have_text("4 of 4")
        expect(page.locator("#suspects")).to_be_hidden()
        mesh.run("fault", "lie", "4", "term")
        suspects = page.locator("#suspect-list li")
        expect(suspects).to_have_text([re.compile("Node 4 may be lying. Node.* election term")])
        expect(page.locator("#suspects")).to_contain_text("An accuser may be the liar instead.")
