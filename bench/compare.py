"""anyk beside JetStream and VictoriaMetrics on the Intel readings: at their own pace, and in bulk.

    sudo python -m bench.compare DATA OLD [--minutes 12]

DATA holds the Intel lab's data.txt.gz and mote_locs.txt. OLD is the bin folder of an environment
with the format-1 release.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from bench import jetstream, pace, paced_daemons, spread
from bench.harness import hardware, print_table

_BATCH_READINGS = 1000


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("old", type=Path)
    parser.add_argument("--minutes", type=float, default=12)
    args = parser.parse_args()
    for peer in ("nats-server", "victoria-metrics"):
        if not shutil.which(peer):
            sys.exit(f"a peer is missing: install {peer}")
    lines = spread.readings(args.data)
    ours, old = spread.side_by_side(args.data, args.old)
    with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
        streams = [jetstream.store(lines, n, Path(scratch, str(n))) for n in (1, _BATCH_READINGS)]
    paced = paced_daemons.side_by_side(args.data, args.minutes)

    def at_pace(name: str, key: str) -> list[str]:
        anyk, nats, victoria = (f"{each[key]:,.0f}" for each in paced.values())
        return [name, anyk, nats, "", victoria]

    def in_bulk(name: str, *figures: float) -> list[str]:
        return [name, *(f"{each:,.0f}" for each in figures), ""]

    print(hardware(), end="\n\n")
    seconds = ours["send_s"], *(each.seconds for each in streams)
    disks = ours["compacted"], *(each.disk_bytes for each in streams)
    print_table(
        ("", "anyk", "JetStream", "JetStream, batches", "VictoriaMetrics"),
        [
            at_pace("At a sensor's pace: IP bytes a reading", "ip"),
            at_pace("IP packets a reading", "packets"),
            at_pace("Written by a server, MB a day", "written"),
            at_pace("Resident, largest server, MB", "resident"),
            in_bulk("In bulk: readings a second", *(len(lines) / each for each in seconds)),
            in_bulk("Disk, all servers, MB", *(each / 1e6 for each in disks)),
        ],
    )
    spread.print_beside_release(ours, old)
    simulated, planned = pace.foresee(args.data, args.minutes)
    names = {
        "frames": "Frames a reading",
        "bytes": "Their bytes",
        "link": "The busiest link, MB a day",
        "written": "Written by a node, MB a day",
    }
    print_table(
        ("", "Daemons", "Simulator", "`anyk plan`"),
        [
            (
                name,
                *(
                    f"{c[key]:,.1f}" if key in c else ""
                    for c in (paced["anyk"], simulated, planned)
                ),
            )
            for key, name in names.items()
        ],
    )


if __name__ == "__main__":
    main()
