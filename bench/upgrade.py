"""A mesh that the format-1 release filled at a sensor's pace is upgraded and compacted.

    python -m bench.upgrade DATA OLD [--readings 1000]

OLD is the bin folder of an environment with that release. Twelve of the Intel motes each seal one
reading at a time, as they do when readings are further apart than epochs. The epoch is short only
so that hours pass in minutes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from anyk import blocking
from anyk.client.status import folder_bytes
from bench.harness import print_table
from bench.replay import intel_readings, verdict

_NODES = 12
# Run by the old release.
_SEND = """
import json, sys
from anyk.blocking import Mesh
mesh = Mesh(sys.argv[1])
for turn in json.load(sys.stdin):
    mesh.send_each(turn, wait=True)
"""


def turns_of(data: Path, count: int) -> list[dict[str, str]]:
    by_mote: dict[str, list[str]] = {}
    for _, mote, line in intel_readings(data, 86_400):
        by_mote.setdefault(mote, []).append(line.decode())
    busiest = sorted(by_mote.values(), key=len)[-_NODES:]
    rows = list(zip(*busiest, strict=False))[:count]
    return [{str(node): line for node, line in enumerate(row, 1)} for row in rows]


def measure(old: Path, folder: Path, turns: list[dict[str, str]]) -> list[tuple[str, str]]:
    new = Path(sys.executable).parent

    def anyk(programs: Path, verb: str, *words: str) -> None:
        subprocess.run([programs / "anyk", verb, folder, *words], check=True)

    def stored_bytes() -> int:
        return sum(map(folder_bytes, folder.glob("nodes/*/data")))

    anyk(old, "init", "--grid", "4x3", "--any", "4", "--epoch", "0.1")
    try:
        anyk(old, "up")
        subprocess.run(
            [old / "python", "-c", _SEND, folder], input=json.dumps(turns), text=True, check=True
        )
        anyk(old, "down")
        before = stored_bytes()
        anyk(old, "up")
        for node in range(1, _NODES + 1):
            anyk(new, "down", str(node))
            anyk(new, "up", str(node))
        began = time.monotonic()
        anyk(new, "reconfigure", "--scheme", "slices", "--compact-after", "1h", "--wait")
        anyk(new, "compact")
        seconds = time.monotonic() - began
        anyk(new, "down")
        after = stored_bytes()
        anyk(new, "up", *(survivors := ["1", "2", "3", "4"]))
        collection = blocking.Mesh(folder).collect(survivors[0])
    finally:
        anyk(new, "down")
    sent = Counter((node, line.encode()) for turn in turns for node, line in turn.items())
    back, wrong = verdict(collection, sent)
    return [
        ("Files before, MB", f"{before / 1e6:.2f}"),
        ("Files after, MB", f"{after / 1e6:.2f}"),
        ("Share", f"{after / before:.1%}"),
        ("Seconds to reconfigure and compact", f"{seconds:.0f}"),
        ("Back from 4 nodes", back),
        ("Wrong", wrong),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("old", type=Path)
    parser.add_argument("--readings", type=int, default=1000, help="For each mote.")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
        turns = turns_of(args.data, args.readings)
        print_table(("", "12 nodes, any 4"), measure(args.old, Path(scratch, "mesh"), turns))


if __name__ == "__main__":
    main()
