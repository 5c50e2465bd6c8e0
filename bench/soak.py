"""Thirty daemons under churn and loss: their memory and descriptors, and every reading."""

import argparse
import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from anyk.deploy import cluster
from anyk.deploy.blueprint import draw_up
from anyk.deploy.provision import provision
from anyk.deploy.topology import grid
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
        command = [
            sys.executable,
            "-P",
            "-m",
            "anyk",
            "fault",
            mesh.path,
            scenario,
            "--report",
            report,
        ]
        try:
            asyncio.run(cluster.up(mesh, mesh.members))
            steady = [psutil.Process(mesh.pid(n)) for n in mesh.members if int(n) not in CHURNING]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
                rows = []
                for sample in range(1, _SAMPLES + 1):
                    time.sleep(calm_s / _SAMPLES)
                    resident = [each.memory_info().rss / 1e6 for each in steady]
                    descriptors = [each.num_fds() for each in steady]
                    figures = (
                        sample * flags.minutes / _SAMPLES,
                        sum(resident) / len(steady),
                        max(resident),
                    )
                    rows.append([*(f"{each:.1f}" for each in figures), str(sum(descriptors))])
        finally:
            cluster.kill(mesh, mesh.members)
        print_table(["Minute", "Mean MB", "Most MB", "Descriptors, all"], rows)
        print(last := json.loads(report.read_text())[-1])
    if last["recovered"] != last["acknowledged"] or last["wrong"]:
        sys.exit("not every reading is accounted for")


if __name__ == "__main__":
    main()
