"""Types in what the pages say, from top to bottom, in an empty folder."""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from anyk.client.mesh_folder import MeshFolder
from anyk.deploy.targets import local
from support import ROOT
from support.live import processes_naming, wait_for
from support.time_series import InfluxDB

# Each with something that its commands must print.
PAGES = {
    "README.md": "1,21.5\n20,19.0\n",
    "docs/api.md": "60 readings, after",
    "docs/commands.md": "",
    "docs/collecting.md": "",
    "docs/querying.md": "greenhouse/celsius",
    "docs/compaction.md": "and now hold",
    "docs/dashboard.md": "Stored 4 readings, all spread.",
    "docs/discus.md": "3 now store syndromes",
    "docs/experiments.md": "recovered",
    "docs/gossip.md": "mean      20.2",
    "docs/grafana.md": "reading,source=2,topic=greenhouse celsius=21.5 ",
    "docs/growing.md": "Retired node shed",
    "docs/healing.md": "can take the loss of 5 more nodes",
    "docs/liars.md": "ordered to lie: term",
    "docs/monitoring.md": "Recovered 4 readings",
    "docs/mqtt.md": "recovered/2/sensors/2/celsius 21.5",
    "docs/repair.md": "its hash is right",
    "docs/safety.md": "can take the loss of 1 more node",
    "docs/schemes.md": "21.5\n21.6\n",
    "docs/keys.md": "All nodes know of 4 revocations",
    "docs/tutorial.md": "{'greenhouse': 28.0, 'shed': 16.0}",
}
# tests/containers follows the first two, and the others are benchmarks.
OTHER_PAGES = {
    "docs/compose.md",
    "docs/raspberry-pi.md",
    "docs/coding-speed.md",
    "docs/papers.md",
    "docs/performance.md",
    "docs/reliability.md",
    "docs/scheme-costs.md",
}
# These have tests of their own, or have been done by the time that any test runs.
PASSED_OVER = "make ", "anyk reproduce"
SLOW = {f"docs/{name}.md" for name in ("experiments", "monitoring", "schemes")}

_BLOCK = re.compile(r"(?ms)(?:Save this as `([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```")


def test_no_page_with_commands_is_left_out():
    pages = ROOT / "README.md", *ROOT.glob("docs/*.md")
    with_commands = [page for page in pages if re.search("```(sh|python)", page.read_text())]
    assert {str(page.relative_to(ROOT)) for page in with_commands} == {*PAGES, *OTHER_PAGES}


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW)) for page in PAGES]
)
def test_a_page_works_as_written(page, tmp_path, monkeypatch, start_broker, start_server):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("BROWSER", "true")
    text = (ROOT / page).read_text()
    if "mosquitto_pub" in text:
        broker = start_broker()
        text = text.replace("127.0.0.1:1883", broker.address)
        text = re.sub("mosquitto_[ps]ub", rf"\g<0> -h {broker.host} -p {broker.port}", text)
    if "--influx http://127.0.0.1:8086" in text:
        text = text.replace("127.0.0.1:8086", start_server(InfluxDB).address)
    with ExitStack() as stack:
        terminal = Terminal(tmp_path, stack)
        for name, language, body in _BLOCK.findall(text):
            if name:
                (tmp_path / name).write_text(body)
            elif language == "python":
                terminal.run(sys.executable, "-c", body)
            elif language == "sh":
                for line in body.replace("\\\n", "").splitlines():
                    terminal.type(line)
        assert PAGES[page] in terminal.screen
        assert not terminal.running_nodes()
    wait_for(lambda: not processes_naming(tmp_path))


class Terminal:
    def __init__(self, folder, stack):
        self.screen = ""
        self._folder = folder
        self._stack = stack
        stack.callback(lambda: [local.kill(mesh, [node]) for mesh, node in self.running_nodes()])

    def running_nodes(self):
        meshes = [MeshFolder(file.parent) for file in self._folder.glob("*/mesh.toml")]
        return [(mesh, node) for mesh in meshes for node in mesh.members if mesh.pid(node)]

    def type(self, line):
        if "# until Ctrl-C" in line:
            self._leave_running(line)
        elif not line.startswith(PASSED_OVER):
            self.run("bash", "-o", "pipefail", "-c", line, status=3 * ("# exit status 3" in line))

    def run(self, *command, status=0):
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True)
        self.screen += done.stdout + done.stderr
        assert done.returncode == status, f"{command[-1]}\n{done.stderr}"

    def _leave_running(self, line):
        log = self._folder / "follower.log"
        process = subprocess.Popen(["bash", "-c", f"exec 2>{log} {line}"], cwd=self._folder)

        def interrupt():
            process.send_signal(signal.SIGINT)
            assert process.wait() == 0, log.read_text()

        self._stack.callback(interrupt)
        wait_for(lambda: process.poll() or (log.exists() and "following" in log.read_text()))
