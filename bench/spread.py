"""The main job on real daemons, beside 3-replica NATS JetStream on the same readings.

    python -m bench.spread --data FOLDER

FOLDER holds the Intel Berkeley lab's data.txt.gz and mote_locs.txt.
"""

import argparse
import gzip
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from anyk.client.mesh_folder import MeshFolder
from anyk.deploy.layout.blueprint import DEFAULT_SCHEME
from anyk.deploy.targets import local
from bench.harness import hardware, print_table, seconds_for
from bench.jetstream import store_one_message_each

_ENOUGH = 18
_SETTLE_S, _IDLE_S = 12, 20


def anyk(*words: object) -> bytes:
    command = [sys.executable, "-m", "anyk", *map(str, words)]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout


def measure(folder: Path, data: Path, lines: list[bytes]) -> dict[str, float]:
    # One runs as a service manager would start it, since forked daemons share some memory.
    alone = subprocess.Popen(
        [sys.executable, "-m", "anyk", "node", folder / "nodes" / "1" / "node.toml"],
        stderr=subprocess.PIPE,
    )
    assert alone.stderr
    while b"listens on" not in (line := alone.stderr.readline()) and line:
        pass
    anyk("up", folder)
    loopback_before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    send_s = seconds_for(lambda: anyk("send", folder, data / "data.txt.gz", "--by", 4, "--wait"))
    loopback = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - loopback_before

    time.sleep(_SETTLE_S)
    nodes = json.loads(anyk("status", folder, "--json"))["nodes"]
    daemons = [psutil.Process(node["pid"]) for node in nodes]
    before = [sum(daemon.cpu_times()[:2]) for daemon in daemons]
    time.sleep(_IDLE_S)
    busy = [sum(daemon.cpu_times()[:2]) - was for daemon, was in zip(daemons, before, strict=True)]
    memory = [daemon.memory_info() for daemon in daemons]
    peak = max(_peak_resident_bytes(daemon.pid) for daemon in daemons)
    compact_s = seconds_for(lambda: anyk("compact", folder))
    compacted = json.loads(anyk("status", folder, "--json"))["nodes"]

    survivors = _patch(nodes)
    local.destroy(MeshFolder(folder), [n["id"] for n in nodes if n["id"] not in survivors])
    output = folder / "collected.txt"
    collect_s = seconds_for(lambda: anyk("collect", folder, "--via", survivors[0], "-o", output))
    if sorted(output.read_bytes().splitlines()) != sorted(lines):
        sys.exit("the collected readings differ from those sent")
    return {
        "send_s": send_s,
        "collect_s": collect_s,
        "frames": sum(node["counters"]["bytes_sent"] for node in nodes),
        "loopback": loopback,
        "disk": sum(node["disk_bytes"] for node in nodes),
        "compact_s": compact_s,
        "compacted": sum(node["disk_bytes"] for node in compacted),
        "node_disk": max(node["disk_bytes"] for node in nodes),
        "resident": max(each.rss for each in memory[1:]),
        "resident_alone": memory[0].rss,
        "peak": peak,
        "idle_share": max(busy) / _IDLE_S,
    }


def _patch(nodes: list[dict[str, Any]]) -> list[str]:
    neighbors = {node["id"]: node["neighbors"] for node in nodes}
    found = [nodes[0]["id"]]
    for node in found:
        found += [other for other in neighbors[node] if other not in found]
    return found[:_ENOUGH]


def _peak_resident_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.1f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--scheme", default=DEFAULT_SCHEME)
    args = parser.parse_args()
    data = args.data
    if not shutil.which("nats-server"):
        sys.exit("the peer is missing: install nats-server")
    text = gzip.decompress((data / "data.txt.gz").read_bytes())
    lines = [line for line in text.splitlines() if line.strip()]
    with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
        folder = Path(scratch) / "mesh"
        anyk(
            "init",
            folder,
            "--positions",
            data / "mote_locs.txt",
            "--radius",
            10,
            "--any",
            _ENOUGH,
            "--scheme",
            args.scheme,
        )
        try:
            ours = measure(folder, data, lines)
        finally:
            anyk("down", folder)
        peer = store_one_message_each(lines, Path(scratch) / "jetstream")

    print(f"{len(lines):,} readings, {megabytes(len(text))}. {hardware()}\n")
    rates = [f"{len(lines) / seconds:,.0f}" for seconds in (ours["send_s"], peer.seconds)]
    print_table(
        ("", "anyk, any 18 of 54", "JetStream, 3 replicas"),
        [
            ("Readings a second, until spread", *rates),
            ("Ratio", f"{peer.seconds / ours['send_s']:.2f}", "1"),
            ("Collect from 18 survivors", f"{ours['collect_s']:.1f} s", ""),
            ("Frames between nodes", megabytes(ours["frames"]), ""),
            ("All traffic on loopback", megabytes(ours["loopback"]), ""),
            ("Disk, all nodes", megabytes(ours["disk"]), megabytes(peer.disk_bytes)),
            ("The same after `anyk compact`", megabytes(ours["compacted"]), ""),
            ("Time to compact", f"{ours['compact_s']:.1f} s", ""),
            ("Disk, largest node", megabytes(ours["node_disk"]), ""),
            (
                "Resident when idle, largest",
                *map(megabytes, (ours["resident"], peer.resident_bytes)),
            ),
            ("The same, started by `anyk node`", megabytes(ours["resident_alone"]), ""),
            ("Resident at the peak, largest", megabytes(ours["peak"]), ""),
            ("Share of a core when idle, largest", f"{ours['idle_share']:.2%}", ""),
        ],
    )


if __name__ == "__main__":
    main()
