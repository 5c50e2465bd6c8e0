"""The main job at the Intel lab's size and at 10 and 30 times that: time, and peak memory."""

import argparse
import asyncio
import gzip
import sys
import tempfile
from pathlib import Path

from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from bench.files import peak_bytes, run
from bench.harness import print_table
from bench.layouts import LAYOUTS


def measure(data: Path, copies: int) -> list[float]:
    with tempfile.TemporaryDirectory() as scratch:
        sent, found = Path(scratch, "sent.txt"), Path(scratch, "found.txt")
        with sent.open("wb") as file:
            for year in range(2004, 2004 + copies):
                with gzip.open(data / "intel-lab/data.txt.gz") as original:
                    file.writelines(b"%d%s\n" % (year, line[4:].rstrip()) for line in original)
        blueprint = draw_up(LAYOUTS["Intel lab, 10 m"](data.joinpath), any=18)
        mesh = provision(Path(scratch, "mesh"), blueprint)
        try:
            asyncio.run(local.up(mesh, mesh.members))
            _, send_s, sender = run("send", mesh.path, sent, "--by", 4, "--wait")
            _, collect_s, collector = run("collect", mesh.path, "--via", 1, "-o", found)
            _, compact_s, compacter = run("compact", mesh.path)
            daemon = max(peak_bytes(mesh.pid(node)) for node in mesh.members)
        finally:
            local.kill(mesh, mesh.members)
        with sent.open("rb") as one, found.open("rb") as other:
            if sum(map(hash, one)) != sum(map(hash, other)):
                sys.exit("the readings came back changed")
    peaks = sender, collector, compacter, daemon
    return [send_s, collect_s, compact_s, *(each / 1e6 for each in peaks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder with intel-lab/.")
    data = parser.parse_args().data
    commands = "`send --wait`", "`collect`", "`compact`"
    names = [f"{each}, {unit}" for unit in ("s", "MB") for each in commands] + [
        "Largest daemon, MB"
    ]
    columns = zip(names, *(measure(data, copies) for copies in (1, 10, 30)), strict=True)
    rows = [
        [name, f"{one:.1f}", f"{ten:.1f}", f"{ten / one:.2f}", f"{thirty:.1f}"]
        for name, one, ten, thirty in columns
    ]
    print_table(["", "Once", "Ten times", "Ratio", "Thirty times"], rows)


if __name__ == "__main__":
    main()
