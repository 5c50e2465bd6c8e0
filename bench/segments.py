"""The segment codec against zstd and xz: bytes for each reading, and speed.

    python -m bench.segments --data DATA

DATA holds intel-lab/ and readings/. The MQTT payloads and the times of arrival are made up.
"""

import argparse
import gzip
import json
import lzma
import struct
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from random import Random

import zstandard

from anyk.common import limits
from anyk.common.codes.segments import compress, decompress
from anyk.common.data.samples import Samples
from anyk.common.encoding import encode
from bench.harness import hardware, print_table

START_US = 1_700_000_000_000_000
HEADER = ["Readings", "In a segment", "Raw", "zstd", "xz", "Codec", "Times", "In/s", "Out/s"]


def arriving(data: list[bytes], topics: list[str] | None = None) -> Samples:
    """Twice a minute, up to 4 ms late, with one in ten lost."""
    rng = Random(1)
    beats = accumulate(1 + (rng.random() < 0.1) for _ in data)
    times_us = [START_US + beat * 30_000_000 + rng.randrange(4000) for beat in beats]
    return Samples(data, times_us, topics or [])


def timeless(samples: Samples) -> Samples:
    return Samples(samples.data, [0] * len(samples), samples.topics)


def intel_motes(folder: Path) -> dict[bytes, list[bytes]]:
    motes = defaultdict(list)
    for line in gzip.decompress((folder / "data.txt.gz").read_bytes()).splitlines():
        motes[line.split()[3]].append(line)
    return motes


def mqtt(count: int) -> Samples:
    """In the manner of Zigbee2MQTT, Tasmota, rtl_433 and ESPHome, a topic each."""
    rng, data, topics = Random(1), [], []
    heat, damp, energy = 3.0, 48.0, 1234.0
    for at in range(count):
        heat, damp = heat + rng.gauss(0, 0.05), damp + rng.gauss(0, 0.1)
        energy += (power := rng.randrange(55, 65)) / 30_000
        now = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(START_US // 10**6 + 30 * at))
        climate = {"humidity": round(damp, 2), "temperature": round(heat, 2)}
        meter = {"Total": round(energy, 3), "Power": power, "Voltage": rng.randrange(229, 232)}
        link = {"battery": 97, "linkquality": rng.choice([87, 90, 94]), "occupancy": at % 50 < 9}
        radio = {"time": now, "model": "Nexus-TH", "id": 181, "temperature_C": round(heat - 4, 1)}
        topic, payload = [
            ("zigbee2mqtt/hall", link | climate),
            ("tele/plug/SENSOR", {"Time": now, "ENERGY": meter}),
            ("rtl_433/events", radio),
            ("shed/sensor/pressure/state", round(965 + damp, 1)),
        ][at % 4]
        data.append(json.dumps(payload, separators=(",", ":")).encode())
        topics.append(topic)
    return arriving(data, topics)


def _cut(samples: Samples, count: int) -> list[Samples]:
    return [samples[at : at + count] for at in range(0, len(samples) - count + 1, count)]


def _in_bulk(samples: Samples) -> Iterator[Samples]:
    while samples:
        count = samples.count_within(limits.UNPACKED_BYTES)
        yield samples[:count]
        samples = samples[count:]


def cases(folder: Path) -> Iterator[tuple[str, list[Samples]]]:
    motes = [arriving(lines) for lines in intel_motes(folder / "intel-lab").values()]
    for count in (100, 500, 2000):
        yield "Intel, by mote", [part for each in motes for part in _cut(each[2000:4000], count)]
    yield "Intel, by mote", motes
    lines = sorted(line for mote in motes for line in mote.data)
    yield "Intel, mixed", list(_in_bulk(arriving(lines[:96_000])))
    rng = Random(1)
    records = [struct.pack("<IhH", at, 2100 + rng.randrange(9), 3300) for at in range(2000)]
    others = {
        **{
            path.name: arriving(path.read_bytes().splitlines())
            for path in sorted((folder / "readings").iterdir())
        },
        "MQTT, 4 topics": mqtt(2000),
        "Binary records": arriving(records),
        "Random bytes": arriving([rng.randbytes(64) for _ in range(2000)]),
    }
    for name, samples in others.items():
        if len(samples) > 100:
            yield name, _cut(samples[:2000], 100)
        yield name, [samples]


def measure(segments: list[Samples]) -> list[str]:
    """Sizes leave the times out, but for what they add to the codec's. Speeds include them."""
    started = time.process_time()
    encoded = [compress(each) for each in segments]
    halfway = time.process_time()
    for data, samples in zip(encoded, segments, strict=True):
        assert decompress(data) == samples
    seconds = halfway - started, time.process_time() - halfway
    count = sum(map(len, segments))
    plain = [encode((each.topics, each.data)) for each in segments]
    size = sum(len(compress(timeless(each))) for each in segments)
    sizes = (
        sum(len(data) for each in segments for data in each.data),
        sum(len(zstandard.compress(each, 6)) for each in plain),
        sum(len(lzma.compress(each)) for each in plain),
        size,
        sum(map(len, encoded)) - size,
    )
    return [
        f"{count // len(segments):,}",
        *(f"{each / count:.2f}" for each in sizes),
        *(f"{round(count / each, -3):,.0f}" for each in seconds),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    folder = parser.parse_args().data
    print(hardware(), end="\n\n")
    print_table(HEADER, [[name, *measure(segments)] for name, segments in cases(folder)])


if __name__ == "__main__":
    main()
