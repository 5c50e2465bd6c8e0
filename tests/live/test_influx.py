"""From MQTT to a time-series server, with nothing but real processes."""

import signal
import socket
import subprocess
from contextlib import closing
from urllib.parse import quote

import pytest

from anyk.collector.archive.database import Archive
from anyk.common.config.schema import Subscription
from anyk.common.data.packets import Reading
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import SENSOR_TOPIC
from anyk.deploy.provision.ports import free_addresses
from support.live import fetch, running, wait_for
from support.time_series import PASSWORD, InfluxDB, VictoriaMetrics


@pytest.mark.parametrize("kind", [InfluxDB, VictoriaMetrics])
def test_each_value_is_stored_once_across_restarts(kind, start_server, start_broker, make_mesh):
    if kind is InfluxDB:
        server = start_server(kind, has_password=True)
    else:
        server = start_server(kind, "-httpAuth.username=admin", f"-httpAuth.password={PASSWORD}")
    broker, (metrics,), sent = start_broker(), free_addresses(1), []
    intake = Subscription(broker=broker.address, topics=[SENSOR_TOPIC], commit_every_s=0.05)
    mesh = make_mesh(grid(2, 1), settings={"mqtt": intake}).up()
    wait_for(lambda: not mesh.describe("1").problems)
    url = f"http://admin:{quote(PASSWORD, safe='')}@{server.address}"
    command = "collect", mesh.path, "--follow", "--quiet", "--influx", url, "--metrics", metrics

    def publish():
        # In a burst, so that some share a millisecond, and whole and not by turns.
        values = [(len(sent) + n) / 2 for n in range(40)]
        broker.publish("sensors/1/a b", "\n".join(f"{x:g}" for x in values).encode(), as_lines=True)
        sent.extend(values)

    def wait_until_stored():
        wait_for(lambda: set(server.values()) == set(sent), every_s=0.2)
        assert server.values() == sent

    with running(*command, stderr=subprocess.PIPE) as first:
        publish()
        wait_until_stored()
        server.kill()
        publish()
        wait_for(lambda: "no answer" in fetch(metrics, "/health")[1])
        shown = fetch(metrics, "/health")[1] + fetch(metrics, "/metrics")[1]
        server.start()
        wait_until_stored()
        publish()
        first.kill()
        shown += first.stderr.read().decode()
    publish()
    with running(*command) as second:
        wait_until_stored()
        wait_for(lambda: fetch(metrics, "/health")[0] == 200)
        second.send_signal(signal.SIGTERM)
        assert second.wait() == 0
    assert server.values() == sent
    archive = b"".join(file.read_bytes() for file in mesh.path.glob("archive.sqlite*"))
    assert server.address in shown
    assert "s3cret" not in shown
    assert b"s3cret" not in archive


def test_a_silent_server_does_not_hold_up_the_exit(make_mesh):
    mesh = make_mesh(grid(2, 1))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with (
            running("collect", mesh.path, "--follow", "--influx", url) as collector,
            silent.accept()[0],
        ):
            collector.send_signal(signal.SIGTERM)
            # Well under the 30 s for which it would wait for an answer.
            assert collector.wait(20) == 0


def test_a_followed_file_keeps_ties_apart_across_a_restart(make_mesh, tmp_path):
    mesh, file = make_mesh(grid(2, 1)), tmp_path / "out.lp"
    for n in range(2):
        with closing(Archive(mesh.path / "archive.sqlite", mesh)) as archive, archive.transaction():
            archive.add_readings([Reading("1", 1, n, 5, None, b"%d" % n)])
        line = f"reading,source=1 value={n} {5000 + n}\n"
        with running("collect", mesh.path, "--follow", "--format", "influx", "-o", file):
            wait_for(lambda n=n: file.exists() and f"value={n}" in file.read_text())
        assert file.read_text().endswith(line)
