"""Bits a sample for the Intel lab's temperatures, by DISCUS and by what needs no reference."""

import argparse
import gzip
import math
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import zstandard
from msgspec.structs import replace

from anyk.collector.decode.rates import learn_rate
from anyk.common.codes.discus.numerals import HOLE, cut_numbers
from anyk.common.codes.discus.packing import Noted, pack, series_of
from anyk.common.codes.discus.syndromes import steps_of
from anyk.common.data.packets import Body, Contents, Reading, seal
from anyk.common.data.samples import Samples
from anyk.common.keys import Certificate, Identity
from anyk.deploy.discus import make_coding
from anyk.lab.parallel import run_all
from bench.harness import print_table

# The sensors' own resolution, so nothing is rounded away.
CODING = make_coding("5", "3", "0.0098")
REFERENCES = "1", "10", "21", "31", "44"
_RAW_BITS = 16
_ENVELOPE = seal(Body(Certificate("x", b"", b""), 0, 0, 0, 0, b""), Identity(bytes(32)))


def load(folder: Path, every: int) -> dict[str, list[Reading]]:
    """Of each mote, the first reading in each span of `every` epochs."""
    firsts = defaultdict(dict)
    with gzip.open(folder / "data.txt.gz") as file:
        for line in file:
            if len(cells := line.split()) > 4:
                firsts[cells[3].decode()].setdefault(int(cells[2]) // every, line.rstrip(b"\r\n"))
    return {
        mote: [Reading(mote, 0, 0, 0, None, line) for _, line in sorted(lines.items())]
        for mote, lines in firsts.items()
    }


def delta_bits(samples: list[int]) -> int:
    """The first sample, then steps in the best Rice code, with an escape for outliers."""
    folded = np.abs(2 * np.array(steps_of(samples)[1:], int) + 0.5).astype(int)
    lengths = (np.minimum((folded >> shift) + 1 + shift, 32).sum() for shift in range(16))
    return _RAW_BITS + 4 + int(min(lengths))


def code_packet(readings, coding, series) -> tuple[int, bool]:
    """Its bits, with the checksum and with the text of what stayed whole, and if it came back."""
    data = [each.data for each in readings]
    holed, note = pack(Samples(data, [0] * len(data)), coding)
    whole = sum(len(each.split()[4]) for each in holed.data if HOLE not in each)
    if not note:
        return 8 * whole, True
    noted = Noted(_ENVELOPE, Contents(holed.pack(), note))
    decoded = noted.readings(series)
    if decoded and [each.data for each in decoded] != data:
        raise AssertionError("a packet came back wrong")
    return 8 * (whole + noted.note.syndromes.size_bytes), decoded is not None


def measure(folder: Path, every: int, length: int) -> list[str]:
    motes = load(folder, every)
    series = {name: series_of(motes.pop(name), CODING) for name in REFERENCES}
    totals = defaultdict(int)
    for readings in (each for each in motes.values() if len(each) > 8):
        packets = [readings[at : at + length] for at in range(0, len(readings), length)]
        rate = learn_rate(readings, series, CODING, length).rate
        early = learn_rate(readings[: len(readings) // 2], series, CODING, length).rate
        for index, packet in enumerate(packets):
            bits, is_back = code_packet(packet, replace(CODING, rate=rate), series[rate.reference])
            samples = list(cut_numbers([each.data for each in packet], CODING).samples.values())
            totals["samples"] += len(packet)
            totals["zstd"] += 8 * len(zstandard.compress(np.array(samples, "<i2").tobytes(), 19))
            totals["delta"] += delta_bits(samples)
            totals["discus"] += bits
            totals["lost"] += len(packet) * (not is_back)
            if index >= math.ceil(len(readings) // 2 / length):
                unseen = code_packet(packet, replace(CODING, rate=early), series[early.reference])
                totals["later"] += len(packet)
                totals["later lost"] += len(packet) * (not unseen[1])
    rates = [f"{totals[name] / totals['samples']:.1f}" for name in ("zstd", "delta", "discus")]
    later = f"{totals['later lost'] / totals['later']:.2%}" if totals["later"] else "-"
    return [f"{31 * every:,} s", str(length), str(_RAW_BITS), *rates, str(totals["lost"]), later]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="The folder with data.txt.gz.")
    folder = parser.parse_args().data
    cases = (1, 8), (1, 1024), (120, 8), (120, 32)
    coders = "Raw", "zstd", "Delta coding", "DISCUS"
    heading = "Samples every", "In a packet", *coders, "Lost", "Lost, of unseen data"
    print_table(heading, list(run_all([partial(measure, folder, *case) for case in cases])))


if __name__ == "__main__":
    main()
