"""Speed and peak memory of a put, a repair and a get, on daemons."""

import argparse
import asyncio
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.harness import print_table


def run(*words: object) -> tuple[bytes, float, int]:
    """Its output, its seconds and its peak memory."""
    started_at = time.monotonic()
    command = [sys.executable, "-P", "-m", "anyk", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"anyk {words[0]} failed")
    return output, time.monotonic() - started_at, usage.ru_maxrss * 1024


def peak_bytes(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--code", default="msr")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        original, copy = Path(scratch, "original"), Path(scratch, "copy")
        with original.open("wb") as file:
            for _ in range(arguments.megabytes):
                file.write(os.urandom(10**6))
        mesh = provision(Path(scratch, "mesh"), draw_up(grid(4, 3)))
        rows = []

        def step(name: str, *words: object) -> bytes:
            asyncio.run(local.up(mesh, mesh.members))
            output, seconds, peak = run(name, mesh.path, *words)
            daemons = max(peak_bytes(mesh.pid(node)) for node in mesh.members)
            rows.append(
                (f"`{name}`", f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{daemons / 1e6:.0f}")
            )
            return output

        try:
            stored = json.loads(step("put", original, "--code", arguments.code, "--json"))
            local.destroy(mesh, stored["holders"][:1])
            (repair,) = json.loads(step("repair", "--json"))["repairs"]
            step("get", "original", "--via", stored["holders"][0], "-o", copy)
        finally:
            local.kill(mesh, mesh.members)
        if not filecmp.cmp(original, copy, shallow=False):
            sys.exit("the file came back changed")
    print_table(("", "Seconds", "Its peak, MB", "Largest daemon, MB"), rows)
    print(f"The repair downloaded {repair['bytes_downloaded'] / 1e6:.1f} MB.")


if __name__ == "__main__":
    main()
