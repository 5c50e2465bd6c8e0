"""What queries cost on 54 daemons that hold all the Intel readings.

python -m bench.queries DATA
"""

import argparse
import json
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from bench.harness import hardware, print_table, seconds_for
from bench.replay import intel_readings
from bench.spread import anyk

_VIA, _MOTE = "1", "22"
_HOUR = "2004-03-06T14:00", "2004-03-06T15:00"


def time_of(line: bytes) -> datetime:
    return datetime.fromisoformat(b"T".join(line.split()[:2]).decode()).replace(tzinfo=UTC)


class Lab:
    """A running mesh, and the lines that it has been sent."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.mesh = folder / "mesh"
        self.lines: list[bytes] = []
        self.rows: list[tuple[str, ...]] = []

    def send(self, lines: list[bytes]) -> None:
        (self.folder / "lines").write_bytes(b"\n".join([*lines, b""]))
        anyk("send", self.mesh, self.folder / "lines", "--by", 4, "--time", "1,2", "--wait")
        self.lines += lines

    def ask(self, name: str, expected: list[bytes], *flags: str, of_bytes: int = 0) -> int:
        """Returns the bytes fetched."""
        output, report = self.folder / "output", self.folder / "report"
        words = "collect", self.mesh, "--via", _VIA, "-o", output, "--report", report, *flags
        seconds = seconds_for(lambda: anyk(*words))
        if sorted(output.read_bytes().splitlines()) != sorted(expected):
            raise SystemExit(f"{name}: the readings differ from those sent")
        fetched: int = json.loads(report.read_text())["bytes_fetched"]
        share = f"{fetched / of_bytes:.1%}" if of_bytes else ""
        self.rows.append((name, f"{len(expected):,}", f"{fetched:,}", share, f"{seconds:.1f}"))
        return fetched

    def ask_latest(self, name: str) -> None:
        by_mote = {line.split()[3]: line for line in sorted(self.lines, key=time_of)}
        self.ask(name, list(by_mote.values()), "--latest")

    def ask_hour(self, state: str) -> None:
        whole = self.ask(f"Everything, {state}", self.lines)
        since, until = (datetime.fromisoformat(each).replace(tzinfo=UTC) for each in _HOUR)
        its = (line for line in self.lines if line.split()[3] == _MOTE.encode())
        hour = [line for line in its if since <= time_of(line) < until]
        flags = "--source", _MOTE, "--since", _HOUR[0], "--until", _HOUR[1]
        self.ask(f"An absent mote's hour, {state}", hour, *flags, of_bytes=whole)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    lines = [line for _, _, line in intel_readings(data, 1e9)]
    with tempfile.TemporaryDirectory(prefix="anyk-bench-") as scratch:
        lab = Lab(Path(scratch))
        layout = "--positions", data / "mote_locs.txt", "--radius", 10, "--any", 18
        anyk("init", lab.mesh, *layout, "--allow-faults")
        try:
            anyk("up", lab.mesh)
            lab.send(lines[: len(lines) // 100])
            lab.ask_latest("`--latest`, with a hundredth of the history")
            lab.send(lines[len(lines) // 100 :])
            lab.ask_latest("`--latest`, with all of it")
            anyk("down", lab.mesh, _MOTE)
            lab.ask_hour("as sent")
            anyk("up", lab.mesh)
            anyk("compact", lab.mesh)
            lab.ask_latest("`--latest`, compacted")
            anyk("fault", lab.mesh, "destroy", _MOTE)
            lab.ask_hour("compacted")
        finally:
            anyk("down", lab.mesh)
    print(f"{hardware()}\n")
    print_table(("", "Readings", "Bytes fetched", "Of everything", "Seconds"), lab.rows)


if __name__ == "__main__":
    main()
