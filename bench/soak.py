"""Thirty daemons under churn and loss: their memory and descriptors, and every reading."""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import psutil

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.harness import print_table

# The rest stay up, so that what they leak can add up.
CHURNING = list(range(2, 31, 3))
SCENARIO = """
duration = {end}
report_every = {end}
workload = {{ until = {calm}, every = "2s" }}
fault = [
    {{ at = 0, do = "loss", rate = "10%", for = {calm} }},
    {{ at = 0, do = "churn", nodes = {nodes}, up = "60s", down = "15s", for = {calm} }},
]
"""
_SETTLING_S, _SAMPLES = 90, 10
_FLAT_MB = 1.0


class Usage(NamedTuple):
    resident_mb: float
    descriptors: int
    # A daemon imports it once, when it first has rows to rebuild.
    has_numpy: bool

    @classmethod
    def of(cls, daemon: psutil.Process) -> "Usage":
        has_numpy = "/numpy/" in Path(f"/proc/{daemon.pid}/maps").read_text()
        return cls(daemon.memory_info().rss / 1e6, daemon.num_fds(), has_numpy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--scheme", default="dec")
    flags = parser.parse_args()
    calm_s = 60 * flags.minutes
    with tempfile.TemporaryDirectory() as scratch:
        blueprint = draw_up(grid(6, 5), scheme=flags.scheme)
        mesh = provision(Path(scratch, "mesh"), blueprint, allow_faults=True)
        scenario, report = Path(scratch, "soak.toml"), Path(scratch, "report.json")
        scenario.write_text(SCENARIO.format(end=calm_s + _SETTLING_S, calm=calm_s, nodes=CHURNING))
        anyk = [sys.executable, "-P", "-m", "anyk"]
        command = [*anyk, "fault", mesh.path, scenario, "--report", report]
        try:
            asyncio.run(local.up(mesh, mesh.members))
            steady = [psutil.Process(mesh.pid(n)) for n in mesh.members if int(n) not in CHURNING]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
                samples = []
                for _ in range(_SAMPLES):
                    time.sleep(calm_s / _SAMPLES)
                    samples.append(list(map(Usage.of, steady)))
        finally:
            local.kill(mesh, mesh.members)
        last = json.loads(report.read_text())[-1]
    rows = [_row(at * flags.minutes / _SAMPLES, each) for at, each in enumerate(samples, 1)]
    print_table(["Minute", "Daemons with numpy", "Their MB", "Others' MB", "Descriptors"], rows)
    growth = [
        after.resident_mb - before.resident_mb
        for before, after in zip(samples[_SAMPLES // 2 - 1], samples[-1], strict=True)
        if before.has_numpy == after.has_numpy
    ]
    print(f"In the second half, {len(growth)} daemons gained {fmean(growth):.2f} MB on average,")
    print(f"and none more than {max(growth):.2f} MB.", last)
    if last["recovered"] != last["acknowledged"] or last["wrong"]:
        sys.exit("not every reading is accounted for")
    if fmean(growth) > _FLAT_MB:
        sys.exit("memory is not flat")


def _row(minute: float, usages: list[Usage]) -> list[str]:
    groups = [[u.resident_mb for u in usages if u.has_numpy == kind] for kind in (True, False)]
    means = [f"{fmean(group):.1f}" if group else "" for group in groups]
    return [f"{minute:g}", str(len(groups[0])), *means, str(sum(u.descriptors for u in usages))]


if __name__ == "__main__":
    main()
