"""Prometheus metrics at /metrics and a verdict at /health, for nodes and collectors."""

import asyncio
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric

from anyk.common.config.schema import split_address
from anyk.common.errors import AnykError
from anyk.common.net.lookup import locate

_PATIENCE_S = 5


@dataclass(frozen=True)
class Snapshot:
    """Metrics and health at one moment.

    Counters and gauges are by name, each with its help text. No problems means healthy.
    """

    labels: Mapping[str, str]
    counters: Mapping[str, tuple[float, str]]
    gauges: Mapping[str, tuple[float, str]]
    problems: list[str]
    # Facts that are text, each as its labels.
    infos: Mapping[str, tuple[dict[str, str], str]] = field(default_factory=dict)

    def collect(self) -> Iterator[Metric]:
        gauges = {"healthy": (not self.problems, "1 if /health finds no problem."), **self.gauges}
        for family, values in ((CounterMetricFamily, self.counters), (GaugeMetricFamily, gauges)):
            for name, (value, text) in values.items():
                metric = family(f"anyk_{name}", text, labels=list(self.labels))
                metric.add_metric(list(self.labels.values()), value)
                yield metric
        for name, (labels, text) in self.infos.items():
            yield InfoMetricFamily(f"anyk_{name}", text, labels)
        yield from ProcessCollector(registry=None).collect()


class Monitor(ThreadingHTTPServer):
    """The HTTP server for /metrics and /health.

    It serves from threads but takes snapshots on the event loop, so a stuck loop shows as
    unhealthy.
    """

    def __init__(self, address: str, look: Callable[[], Snapshot]) -> None:
        host, port = split_address(address)
        self._look = look
        self._loop = asyncio.get_running_loop()
        try:
            location = locate(host)
            self.address_family = location.family
            super().__init__(location.with_port(port), _Handler)
        except OSError as error:
            raise AnykError(f"cannot serve metrics on {address}: {error.strerror}") from None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def server_bind(self) -> None:
        """Without the base class's reverse look-up, which stalls where there is no DNS."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is not worth a line in the log."""

    def snapshot(self) -> Snapshot:
        async def look() -> Snapshot:
            return self._look()

        try:
            return asyncio.run_coroutine_threadsafe(look(), self._loop).result(_PATIENCE_S)
        except TimeoutError:
            return Snapshot({}, {}, {}, [f"it has been busy for over {_PATIENCE_S} s"])


class _Handler(BaseHTTPRequestHandler):
    server: Monitor
    timeout = _PATIENCE_S

    def do_GET(self) -> None:
        path, kind = self.path.partition("?")[0], "text/plain; charset=utf-8"
        status, body = 404, b"There are /metrics and /health.\n"
        if path == "/metrics":
            status, body = 200, generate_latest(self.server.snapshot())
            kind = CONTENT_TYPE_PLAIN_0_0_4
        elif path == "/health":
            problems = self.server.snapshot().problems
            status, body = 503 if problems else 200, ("\n".join(problems or ["ok"]) + "\n").encode()
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Scrapes would drown the log."""
