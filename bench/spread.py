"""The main job on real daemons, beside the format-1 release.

    python -m bench.spread DATA OLD

DATA holds the Intel lab's data.txt.gz and mote_locs.txt. OLD is the bin folder of an environment
with that release. `bench.compare` runs this, and the peers too.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from bench.files import peak_bytes
from bench.harness import hardware, print_table, seconds_for

_ENOUGH = 18
_SETTLE_S, _IDLE_S = 12, 20
_HERE = Path(sys.executable).parent
# With the unit that each is shown in.
_ROWS = {
    "send_s": ("`send --wait`, s", 1),
    "collect_s": ("`collect` from 18 survivors, s", 1),
    "loopback": ("All traffic of the send, MB", 1e6),
    "disk": ("Disk as sent, all nodes, MB", 1e6),
    "compact_s": ("`compact`, s", 1),
    "resident": ("Resident when idle, under `anyk up`, MB", 1e6),
    "resident_alone": ("The same under `anyk node`, MB", 1e6),
    "peak": ("Resident at the peak, MB", 1e6),
    "idle_share": ("CPU when idle, % of a core", 0.01),
}


def anyk(*words: object, programs: Path = _HERE) -> bytes:
    done = subprocess.run([programs / "anyk", *map(str, words)], capture_output=True, check=False)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout


def readings(data: Path) -> list[bytes]:
    text = gzip.decompress((data / "data.txt.gz").read_bytes())
    return [line for line in text.splitlines() if line.strip()]


def side_by_side(data: Path, old: Path) -> list[dict[str, float]]:
    """The figures of this anyk, and of the release."""
    results, layout = [], ("--positions", data / "mote_locs.txt", "--radius", 10, "--any", _ENOUGH)
    for programs in (_HERE, old):
        with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
            anyk("init", folder := Path(scratch, "mesh"), *layout, programs=programs)
            try:
                results.append(_measure(programs, folder, data))
            finally:
                anyk("down", folder, programs=programs)
    return results


def _measure(programs: Path, folder: Path, data: Path) -> dict[str, float]:
    def run(verb: str, *words: object) -> bytes:
        return anyk(verb, folder, *words, programs=programs)

    # One runs as a service manager would start it, since forked daemons share some memory.
    alone = subprocess.Popen(
        [programs / "anyk", "node", folder / "nodes" / "1" / "node.toml"], stderr=subprocess.PIPE
    )
    assert alone.stderr
    while b"listens on" not in (line := alone.stderr.readline()) and line:
        pass
    run("up")
    loopback_before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    send_s = seconds_for(lambda: run("send", data / "data.txt.gz", "--by", 4, "--wait"))
    loopback = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - loopback_before

    time.sleep(_SETTLE_S)
    nodes = json.loads(run("status", "--json"))["nodes"]
    daemons = [psutil.Process(node["pid"]) for node in nodes]
    before = [sum(daemon.cpu_times()[:2]) for daemon in daemons]
    time.sleep(_IDLE_S)
    busy = [sum(daemon.cpu_times()[:2]) - was for daemon, was in zip(daemons, before, strict=True)]
    memory = [daemon.memory_info() for daemon in daemons]
    found = {
        "send_s": send_s,
        "loopback": loopback,
        "disk": sum(node["disk_bytes"] for node in nodes),
        "resident": max(each.rss for each in memory[1:]),
        "resident_alone": memory[0].rss,
        "peak": max(peak_bytes(daemon.pid) for daemon in daemons),
        "idle_share": max(busy) / _IDLE_S,
    }
    if programs == _HERE:
        found["compact_s"] = seconds_for(lambda: run("compact"))
        compacted = json.loads(run("status", "--json"))["nodes"]
        found["compacted"] = sum(node["disk_bytes"] for node in compacted)

    survivors, output = _patch(nodes), folder / "collected.txt"
    for node, daemon in zip(nodes, daemons, strict=True):
        if node["id"] not in survivors:
            daemon.kill()
    found["collect_s"] = seconds_for(lambda: run("collect", "--via", survivors[0], "-o", output))
    if sorted(output.read_bytes().splitlines()) != sorted(readings(data)):
        sys.exit("the collected readings differ from those sent")
    return found


def _patch(nodes: list[dict[str, Any]]) -> list[str]:
    neighbors = {node["id"]: node["neighbors"] for node in nodes}
    found = [nodes[0]["id"]]
    for node in found:
        found += [other for other in neighbors[node] if other not in found]
    return found[:_ENOUGH]


def print_beside_release(ours: dict[str, float], old: dict[str, float]) -> None:
    rows = [
        (name, *(f"{each[key] / unit:,.1f}" if key in each else "" for each in (ours, old)))
        for key, (name, unit) in _ROWS.items()
    ]
    print_table(("", "Now", "Format 1"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("old", type=Path)
    args = parser.parse_args()
    ours, old = side_by_side(args.data, args.old)
    print(f"{hardware()}. Compacted, it takes {ours['compacted'] / 1e6:.1f} MB.\n")
    print_beside_release(ours, old)


if __name__ == "__main__":
    main()
