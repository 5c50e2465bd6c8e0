"""The chart's data, from a real archive, and the chart in Chromium."""

import csv
import re
from contextlib import closing
from datetime import datetime, timedelta
from itertools import count

import pytest
from playwright.sync_api import expect

from anyk.collector.archive.database import Archive
from anyk.collector.archive.retention import expire
from anyk.collector.dashboard.chart import charts as charts_module
from anyk.collector.dashboard.chart import window
from anyk.collector.dashboard.chart.charts import Charts, Request
from anyk.collector.dashboard.chart.field_reader import FieldReader
from anyk.collector.dashboard.chart.reader import as_number, values_of
from anyk.collector.dashboard.recovery import Recovery
from anyk.common.data.headers import packed
from anyk.common.data.packets import Reading
from anyk.common.tables.header import Header
from anyk.deploy.layout.topology import grid
from support.browser import browser_page, chromium, dashboard_of

START_US, STEP_US = 1_700_000_000 * 10**6, 30 * 10**6
_sequences = count()


def add(archive, source, rows, first=0, topic=None, header=None, step_us=STEP_US):
    header = packed(header or Header())
    rows = (each if isinstance(each, bytes) else str(each).encode() for each in rows)
    with archive.transaction():
        archive.add_readings(
            Reading(source, 1, next(_sequences), START_US + at * step_us, topic, row, header)
            for at, row in enumerate(rows, first)
        )


def columns(*names, units=()):
    return Header(names, units, ",")


@pytest.fixture
def mesh(make_mesh):
    return make_mesh(grid(2, 1))


@pytest.fixture
def archive(mesh):
    with closing(Archive(mesh.path / "archive.sqlite", mesh)) as opened:
        yield opened


@pytest.fixture
async def charts(archive):
    yield (made := Charts(archive, has_versions=True))
    await made.close()


async def chart_of(charts, field="value", **query):
    while (found := await charts.chart(Request(field=field, **query)))["share_read"] < 1:
        pass
    return found


async def values(charts, field="value", **query):
    lines = (await chart_of(charts, field, **query))["lines"]
    return {(each["source"], each["topic"], each["unit"]): each["y"] for each in lines}


async def test_columns_go_by_name_and_topics_and_units_stay_apart(archive, charts):
    add(archive, "1", [b"20,55,1", b"NAN,56,2"], header=columns("t", "rh", "old"))
    add(archive, "1", [b"57,21"], first=2, header=columns("rh", "t"))
    add(archive, "2", [b"70,1"], header=columns("t", "rh", units=("°F", "%")))
    add(archive, "2", [b"22,1"], first=1, header=columns("t", "rh", units=("°C", "%")))
    add(archive, "2", [19.5, 19.75], topic="air")
    add(archive, "2", [b"990", b"\xff\0", b"1" * 5000, b"1e999"], topic="hPa")
    assert await values(charts, "t") == {
        ("1", None, ""): [20, 21],
        ("2", None, "°F"): [70],
        ("2", None, "°C"): [22],
    }
    assert await values(charts, "1") == {}
    assert await values(charts) == {("2", "air", ""): [19.5, 19.75], ("2", "hPa", ""): [990]}
    assert list(await values(charts, topic="hPa")) == [("2", "hPa", "")]
    assert list(await values(charts, "t", source="1")) == [("1", None, "")]

    latest = await charts.latest()
    asked_as = {each["name"]: each["average_as"] for each in latest["fields"]}
    assert asked_as == {"t": "t", "rh": "rh", "old": "old", "value": "1"}
    assert latest["series"][1] == {
        "source": "2",
        "topic": None,
        "time_us": START_US + STEP_US,
        "values": [["t", 22, "°C"], ["rh", 1, "%"]],
    }


@pytest.mark.parametrize("cached", [window.POINTS, 2000])
async def test_peaks_survive_and_a_zoom_gives_every_value(
    archive, charts, rng, monkeypatch, cached
):
    monkeypatch.setattr(window, "POINTS", cached)
    sent = [round(rng.gauss(20, 1), 3) for _ in range(12_000)]
    spikes = {at: rng.choice([-1, 1]) * (100 + at) for at in range(137, len(sent), 997)}
    sent = [spikes.get(at, each) for at, each in enumerate(sent)]
    # The earlier half arrives late, while the chart is open.
    add(archive, "1", sent[6000:], first=6000)
    await chart_of(charts)
    add(archive, "1", sent[:6000])
    found = await chart_of(charts, bins=100)
    (line,) = found["lines"]
    shown = {(x - START_US) // STEP_US: y for x, y in zip(line["x"], line["y"], strict=True)}
    assert found["bin"]
    assert len(shown) <= 204
    assert list(shown) == sorted(shown)
    assert spikes.items() <= shown.items() <= dict(enumerate(sent)).items()
    assert charts._windows[0].size <= cached
    zoom = {"since": START_US + 5900 * STEP_US, "until": START_US + 6100 * STEP_US}
    assert await values(charts, **zoom) == {("1", None, ""): sent[5900:6100]}


async def test_each_reading_is_parsed_once_even_if_all_have_one_time(archive, charts, monkeypatch):
    parsed, number_in = [], FieldReader.number_in
    monkeypatch.setattr(FieldReader, "number_in", lambda *a: parsed.append(1) or number_in(*a))
    add(archive, "1", range(9000), step_us=0)
    assert not (await charts.latest())["has_own_times"]
    (line,) = (await chart_of(charts, axis="number"))["lines"]
    add(archive, "1", [-5], step_us=0)
    (ending,) = (await values(charts, axis="number", since=line["x"][-1] - 1)).values()
    assert (ending, len(parsed)) == ([8998, 8999, -5], 9001)


async def test_updates_and_retention_show(mesh, archive, charts):
    add(archive, "1", [1, 2, 3, 4])
    recovery = Recovery(mesh, archive)
    assert list((await values(charts)).values()) == [[1, 2, 3, 4]]
    with archive.transaction():
        archive.select("UPDATE readings SET data = ?, id = 5 WHERE id = 3", b"9")
    assert list((await values(charts)).values()) == [[1, 2, 9, 4]]
    assert recovery.readings_by_source() == {"1": 4}
    expire(archive, 45, 2 * START_US)
    assert list((await values(charts)).values()) == [[9, 4]]
    assert recovery.readings_by_source() == {"1": 2}


async def test_lines_points_and_windows_are_bounded(archive, charts):
    for topic in range(window.LINES + 1):
        add(archive, "1", range(400), topic=f"t{topic:03}")
    found = await chart_of(charts, bins=2000)
    assert (len(found["lines"]), found["has_more_lines"]) == (window.LINES, True)
    assert sum(len(each["x"]) for each in found["lines"]) <= 60_000
    for topic in range(180, window.LINES + 1):
        assert len(await values(charts, topic=f"t{topic:03}")) == 1
    assert len(charts._windows) == charts_module._WINDOWS


def test_the_short_cut_agrees_with_parsing_every_cell(rng):
    shapes = ["#.##", "-##", "00#", "#,###", "#.###", "##,#", "", " # ", "NAN", "x#", "#e#", '"#"']
    shapes += ["####-##-##", "##:##", "#.#.#.#", '{"#": #}', "°#", "+#"]
    for _ in range(1500):
        separator = rng.choice(",; \t")
        shape = separator.join(rng.choices(shapes, k=rng.randint(1, 4)))
        names = rng.choice([(), ("1", "2", "3")])
        header = rng.choice([Header(), Header(names, (), separator, rng.random() < 0.3)])
        reader = FieldReader(field := rng.choice(["1", "2", "3", "value"]))
        for _ in range(5):
            data = re.sub("#", lambda _: rng.choice("0019"), shape).encode()
            reading = Reading("1", 1, 0, 0, None, data, packed(header))
            assert reader.number_in(reading) == as_number(values_of(reading).get(field)), reading


def test_the_chart_is_zoomed_read_and_downloaded(mesh):
    chromium()
    topic, header = '=1+1,"x"', columns("air", "rh", units=("°C", "%"))
    with closing(Archive(mesh.path / "archive.sqlite", mesh)) as archive:
        rows = [b"%g,50" % (99.5 if at == 4000 else 20 + at % 7 / 2) for at in range(8000)]
        add(archive, "1", rows, header=header, topic=topic)
        add(archive, "2", [b"-3.5,60"] * 8000, header=header)
    with (
        dashboard_of(mesh) as dashboard,
        browser_page(timezone_id="Asia/Kolkata", has_touch=True) as page,
    ):
        page.goto(dashboard.url)
        chart, note, tip = map(page.locator, ("#chart", "#chart-note", ".tip"))
        expect(note).to_contain_text("The lowest and highest")
        expect(page.locator("#field option")).to_have_text(["air (°C)", "rh (%)"])
        cells = page.locator("#value-table tbody tr").nth(1).locator("td")
        expect(cells).to_have_text(["", re.compile(r"\d+ (days|years)"), "-3.5 °C", "60 %"])
        expect(page.get_by_label("From")).to_have_value("2023-11-15T03:43")

        chart.scroll_into_view_if_needed()
        box = chart.bounding_box()
        x, y = page.evaluate(
            """(time) => {
                const { x, y } = Chart.getChart(document.querySelector("#chart canvas")).scales;
                return [x.getPixelForValue(time), y.getPixelForValue(99.5)];
            }""",
            (START_US + 4000 * STEP_US) / 1000,
        )
        x, y = box["x"] + x, box["y"] + y + 2
        page.touchscreen.tap(x, y)
        expect(tip).to_contain_text("99.5 °C")
        finger = page.context.new_cdp_session(page)
        for kind, places in (("Start", [x - 30]), ("Move", [x]), ("Move", [x + 30]), ("End", [])):
            touches = [{"x": each, "y": y} for each in places]
            finger.send(
                "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": touches}
            )
        expect(note).to_contain_text(re.compile(r"All \d{3} values"))
        page.mouse.move(x, y + box["height"] - 70)
        expect(tip).to_contain_text("Source 2")
        page.mouse.down()
        page.mouse.move(x + 70, y)
        page.mouse.up()
        expect(note).to_contain_text(re.compile(r"All \d{2} values"))

        widths = """Chart.getChart(document.querySelector("#chart canvas")).data.datasets
            .map((line) => line.borderWidth)"""
        page.get_by_role("button", name="Node 2,").focus()
        assert len(set(page.evaluate(widths))) == 2
        page.keyboard.press("Escape")
        assert len(set(page.evaluate(widths))) == 1

        page.get_by_role("button", name="Hour").click()
        expect(note).to_contain_text("All 242 values")
        chart.press("ArrowLeft")
        chart.press("ArrowDown")
        expect(tip).to_contain_text("-3.5 °C")
        chart.press("PageUp")
        expect(note).to_contain_text("All 240 values")
        chart.press("Home")
        expect(note).to_contain_text("All 242 values")

        page.locator("#chart-legend button").first.press("Space")
        with page.expect_download() as download:
            page.get_by_role("button", name="Download CSV").click()
        saved = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert [each["value"].encode() + b",50" for each in saved] == rows[-121:]
        assert {(r["source"], r["topic"], r["unit"]) for r in saved} == {("1", f"'{topic}", "°C")}
        start = datetime.fromisoformat("2023-11-14T22:13:20Z")
        assert datetime.fromisoformat(saved[-1]["time"]) == start + timedelta(seconds=7999 * 30)

        page.get_by_label("From").fill("2023-11-15T04:00")
        page.locator("#until").fill("2023-11-15T04:05")
        expect(note).to_contain_text("All 10 values")
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 390
