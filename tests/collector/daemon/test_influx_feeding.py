import asyncio
import json
import threading
import time
from contextlib import asynccontextmanager, closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from urllib.parse import quote

import pytest

from anyk.collector.archive.database import Archive
from anyk.collector.daemon.follow import Follower
from anyk.collector.daemon.influx import feeding
from anyk.collector.daemon.influx.server import Server
from anyk.common.data.packets import Reading
from anyk.common.errors import InputError
from anyk.deploy.layout.topology import grid
from support.time_series import PASSWORD, InfluxDB, VictoriaMetrics

DAY_US = 86_400 * 10**6


class Collector:
    """A follower whose archive is filled by hand."""

    def __init__(self, mesh, archive):
        self.archive, self.follower = archive, Follower(mesh, [], archive, 1)
        self.counters = self.follower.counters
        self.now_us, self._sequences = (time.time_ns() // 10**9 - 60) * 10**6, count()

    def add(self, *payloads, after_us=0, topic="t"):
        time_us = self.now_us + after_us
        readings = [Reading("1", 1, next(self._sequences), time_us, topic, x) for x in payloads]
        with self.archive.transaction():
            self.archive.add_readings(readings)

    @asynccontextmanager
    async def feeding(self, url, token_file=None):
        self.server = Server(url, token_file)
        self._task = asyncio.create_task(feeding.Feeder(self.follower, self.server).run())
        try:
            yield
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                assert not self._task.done(), self._task.result()
                await asyncio.sleep(0.02)

    def has(self, what):
        return self.archive.delivered_to(f"{what} {self.server.name}") == self.archive.last_reading

    async def feed(self, url, token_file=None):
        async with self.feeding(url, token_file):
            await self.until(lambda: not self.server.trouble and self.has("influx"))

    async def trouble_with(self, url):
        retries = self.counters["influx_retries"]
        async with self.feeding(url):
            await self.until(lambda: self.counters["influx_retries"] > retries + 1)
        assert not self.has("influx")
        assert not self.counters["influx_lines_refused"]
        return self.server.trouble


@pytest.fixture
def collector(make_mesh, tmp_path, monkeypatch):
    monkeypatch.setattr(feeding, "_FIRST_WAIT_S", 0.02)
    monkeypatch.setattr(feeding, "_WATCH_EVERY_S", 0.1)
    mesh = make_mesh(grid(2, 1))
    with closing(Archive(tmp_path / "archive.sqlite", mesh)) as archive:
        yield Collector(mesh, archive)


@pytest.fixture
def stand_in():
    """Answers as Debian's servers cannot be made to. `answer` takes the body of a write."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            server.writes.append((self.path, self.headers["Authorization"], body))
            status, text = server.answer(body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(text.encode())

        def do_GET(self):
            self.send_error(404)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.writes, server.address = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


async def test_influxdb_gets_all_but_the_lines_that_it_refuses(collector, start_server, caplog):
    server = start_server(InfluxDB, body_bytes=20_000)
    server.query("CREATE DATABASE anyk WITH DURATION 7d")
    server.post("/write", b'reading,source=other clash="text"', db="anyk")
    collector.add(b'{"clash": 1}', topic="clashes")
    collector.add(*[b"-1"] * 300, after_us=-30 * DAY_US, topic="old")
    collector.add(b"x" * 30_000, topic="large")
    collector.add(b"-2", after_us=2**62, topic="far")
    collector.add(*[b"%d" % n for n in range(1200)])
    await collector.feed(server.url)
    assert collector.counters["influx_lines_refused"] == 303
    assert collector.counters["influx_lines_written"] == 1200
    for words in "topic=clashes clash=1", "type conflict", "retention", "topic=large", "2262":
        assert words in caplog.text
    stored = server.query("SELECT value FROM reading")
    assert stored == [{"time": collector.now_us * 1000 + n, "value": n} for n in range(1200)]

    collector.archive.note_delivery(f"influx {collector.server.name}", 777)
    await collector.feed(server.url)
    assert server.query("SELECT value FROM reading") == stored


async def test_a_wrong_login_or_place_skips_nothing(collector, start_server, tmp_path):
    server = start_server(InfluxDB, has_password=True)
    server.query("CREATE USER guest WITH PASSWORD 'guest-word'")
    collector.add(b"21.5")
    admin = f"http://admin:{quote(PASSWORD, safe='')}@{server.address}"
    for url, cause in [
        (f"http://admin:wrong@{server.address}", "check the password"),
        (f"{server.url}?u=guest&p=guest-word", 'lacks the database "anyk"'),
        (f"{admin}/nowhere", "404"),
        (f"{admin}/write?db=other&rp=none", "retention policy not found"),
        (f"https://{server.address}", "SSL"),
    ]:
        assert cause in await collector.trouble_with(url)
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    await collector.feed(f"http://admin@{server.address}?precision=s", tmp_path / "password")
    assert server.values() == [21.5]
    server.query("DROP DATABASE anyk")
    await collector.feed(admin)
    assert server.values() == [21.5], "a new database gets the whole archive"


async def test_victoria_metrics_gets_each_number_once(collector, start_server, monkeypatch, caplog):
    server, topic = start_server(VictoriaMetrics), 'a, "b"=\\c °\\'
    values = sorted([n % 7 / 3 for n in range(1100)] + [-0.0, 1234567.891])
    collector.add(*[json.dumps({"value": x, "word": "ON"}).encode() for x in values], topic=topic)
    collector.add(b"-1", after_us=-40 * DAY_US)
    collector.add(b"-2", after_us=3 * DAY_US)
    await collector.feed(f"{server.url}/api/v2/write?bucket=b")
    assert collector.counters["influx_lines_refused"] == 2
    assert "-retentionPeriod" in caplog.text
    await collector.feed(f"{server.url}/api/v2/write?bucket=b")
    assert server.values() == pytest.approx(values)
    (series,) = server.query('count_over_time({source="1"}[1d])')
    assert series["metric"] == {"source": "1", "topic": topic[:-1] + "%5C"}

    async with collector.feeding(f"{server.url}/api/v2/write?bucket=b"):
        await collector.until(lambda: not collector.server.trouble and collector.has("influx"))
        # It tells its start in whole seconds, so two starts in one second look the same.
        second = int(time.time())
        await collector.until(lambda: time.time() >= second + 1)
        # As a crash before its flush does, and with no write to fail meanwhile.
        server.post("/api/v1/admin/tsdb/delete_series", **{"match[]": "reading_value"})
        server.stop()
        server.start()
        await collector.until(lambda: len(server.values()) >= len(values))
        monkeypatch.setattr(feeding, "_FLUSHED_AFTER_S", 1)
        await collector.until(lambda: collector.has("flushed"))
    assert server.values() == pytest.approx(values)


async def test_a_token_goes_to_version_2_and_an_overload_is_waited_out(
    collector, stand_in, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    failures = [(429, ""), (503, "busy"), (500, ""), (401, '{"message": "bad token t0ken=="}')]

    def answer(body):
        if not body:
            return 400, '{"code": "invalid", "message": "writing requires points"}'
        if failures:
            return failures.pop()
        return (422, '{"message": "schema conflict"}') if b"=13 " in body else (204, "")

    stand_in.answer = answer
    (tmp_path / "token").write_text("t0ken==\n")
    collector.add(b"13", b"14")
    await collector.feed(f"http://{stand_in.address}?org=o&bucket=b", tmp_path / "token")
    line = b"reading,source=1,topic=t value=14 %d\n" % (collector.now_us * 1000 + 1)
    assert stand_in.writes[-1] == ("/api/v2/write?org=o&bucket=b", "Token t0ken==", line)
    assert (collector.counters["influx_retries"], collector.counters["influx_lines_refused"]) == (
        4,
        1,
    )
    assert "bad token ***" in caplog.text


@pytest.mark.parametrize("answer", [(400, "no such org"), (200, "<html>"), (302, "")])
async def test_an_answer_that_is_not_about_lines_skips_nothing(collector, stand_in, answer):
    stand_in.answer = lambda _: answer
    collector.add(b"1")
    assert str(answer[0]) in await collector.trouble_with(f"http://{stand_in.address}")


@pytest.mark.parametrize(
    "url",
    [
        *["", "localhost:8086", "udp://u:s3cret@localhost", "http://u:s3cret/x@localhost"],
        *[f"http://localhost:1{mark}s3cret@localhost" for mark in "/?#"],
        "http://u:s3cret@[::1",
    ],
)
def test_a_bad_url_is_refused_without_being_shown(url):
    with pytest.raises(InputError, match="takes a URL") as caught:
        Server(url)
    assert "s3cret" not in str(caught.value)
