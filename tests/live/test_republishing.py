import subprocess
from contextlib import ExitStack, closing

import pytest

from anyk.common.data.samples import Samples
from anyk.common.wire.requests import Append, Stored
from anyk.deploy.layout.topology import grid
from support.broker import OldBroker
from support.live import running, wait_for


@pytest.fixture
def republishing(make_mesh, tmp_path):
    """Starts a collector on these readings. Gives what a subscriber has heard, and the log."""
    heard, log = tmp_path / "heard", tmp_path / "log"

    def start(broker, address, readings):
        mesh = make_mesh(grid(1, 1)).up()
        mesh.call("1", Append(1, 0, Samples(readings)), Stored)
        broker.publish("recovered/ready", b"ready", "--retain")
        words = ["mosquitto_sub", "-h", broker.host, "-p", str(broker.port), "-t", "recovered/#"]
        output, errors = (stack.enter_context(file.open("wb")) for file in (heard, log))
        stack.callback(stack.enter_context(subprocess.Popen(words, stdout=output)).kill)
        wait_for(heard.read_bytes)
        flags = ["--follow", "--via", 1, "--quiet", "--mqtt", address]
        stack.enter_context(running("collect", mesh.path, *flags, stderr=errors))
        return lambda: set(heard.read_bytes().splitlines()[1:]), log.read_text

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("setting", "is_old"),
    [("max_packet_size", False), ("message_size_limit", False), ("max_packet_size", True)],
)
def test_readings_that_are_too_large_are_skipped(start_broker, republishing, setting, is_old):
    broker = start_broker("allow_anonymous true", f"{setting} 2000")
    readings = [b"first", b"x" * 10_000, b"y" * 3000, b"z" * 1500, b"a", b"b", b"last"]
    with closing(OldBroker(broker)) as old:
        heard, log = republishing(broker, (old if is_old else broker).address, readings)
        wait_for(lambda: heard() == {each for each in readings if len(each) < 2000})
        wait_for(lambda: "readings_unpublishable = 2" in log())
    skipped = [line for line in log().splitlines() if "skipped" in line]
    assert len(skipped) == 2
    for line, size in zip(skipped, ["10,000", "3,000"], strict=True):
        assert f"skipped {size} bytes on 'recovered/1'" in line
        assert "too large" in line


@pytest.mark.parametrize("forbidden", [b"recovered/", b"short"], ids=["all", "a short one"])
def test_closing_for_another_cause_than_size_loses_nothing(start_broker, republishing, forbidden):
    broker, readings = start_broker(), [b"x" * 5000, b"short", b"y" * 3000, b"z"]
    with closing(OldBroker(broker)) as old:
        old.forbidden = forbidden
        heard, log = republishing(broker, old.address, readings)
        wait_for(lambda: old.closures >= 4)
        old.forbidden = None
        wait_for(lambda: heard() == set(readings))
    assert "skipped" not in log()
