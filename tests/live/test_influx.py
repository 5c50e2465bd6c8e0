"""From MQTT to a time-series server, with nothing but real processes."""

import signal
import subprocess
from urllib.parse import quote

import pytest

from anyk.common.config.schema import Subscription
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
