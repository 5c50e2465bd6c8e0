"""What users give: files of readings, payloads, layouts, traces, configs, scenarios and flags."""

import gzip
import io
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random

from msgspec.structs import replace

from anyk.client.feeding import Sorter
from anyk.client.sending.overlap import Outline
from anyk.collector.export.writers import writing, writing_table
from anyk.collector.query.filter import filter_of
from anyk.common import units
from anyk.common.codes import segments
from anyk.common.codes.discus.coding import Rate
from anyk.common.codes.discus.packing import pack
from anyk.common.config import schema
from anyk.common.data.headers import packed
from anyk.common.data.packets import Reading
from anyk.common.data.samples import Samples
from anyk.common.encoding import Codec, encode
from anyk.common.errors import InputError
from anyk.common.tables.fields import number_in
from anyk.common.tables.moments import zone_named
from anyk.common.tables.text import TextFile
from anyk.common.tables.times.columns import TimeSetting
from anyk.common.tables.times.payloads import PayloadTimes
from anyk.deploy.discus import make_coding
from anyk.deploy.layout.design import Design, blueprint_of
from anyk.deploy.layout.topology import grid
from anyk.lab.faults.scenario_file import load_scenario
from anyk.lab.faults.steps import compile_faults
from anyk.lab.faults.traces import read_trace
from bench.fuzz import Parser, samples, scratch
from bench.fuzz.meshes import Mesh
from bench.fuzz.mutation import text

_ROOT = Path(__file__).parents[2]
_SAMPLES: Codec[Samples] = Codec(Samples)
_NOW_US = 1_800_000_000_000_000
_STRETCHED_BYTES = 60_000
_mesh = cache(lambda: Mesh("slices"))


def _stretched(data: bytes) -> bytes:
    """One input in 128 gets a long line, for which a quadratic parser takes too long.

    The checksum decides, so that the inputs that descend from this one are quick again.
    """
    if (checksum := zlib.crc32(data)) % 128:
        return data
    rng = Random(checksum)
    at = rng.randrange(len(data) + 1)
    piece = data[at : at + rng.choice((1, 1, 2, 3))].translate(None, b"\r\n")
    return data[:at] + piece * (_STRETCHED_BYTES // max(1, len(piece))) + data[at:]


def _saved(data: bytes, name: str = "input") -> Path:
    (path := scratch() / name).write_bytes(data)
    return path


def readings(node: str | None, by: str | None, time: list | None, data: bytes) -> None:
    """As `send` reads a file or a pipe. Sources must take its rows, and `collect` write them."""
    setting = time and TimeSetting(time[0], zone_named(time[1]), time[2])
    sorter, path, rows = Sorter(_mesh(), node, by, str, time=setting), _saved(_stretched(data)), []
    pipe = io.FileIO(path) if len(data) % 3 == 0 else None
    with suppress(InputError), TextFile(path, stream=pipe) as file:
        rows += sorter.rows(file)
    outline, times_us = Outline(), [row.time_us or 0 for row in rows]
    for row in rows[:3]:
        outline.add(row.data, row.topic, row.is_heading, row.time_us is not None)
    _SAMPLES.decode(encode(Samples([row.data for row in rows], times_us, [r.topic for r in rows])))
    stored = [Reading("1", 1, 1, 0, None, r.data, packed(r.header, r.is_heading)) for r in rows]
    _export(stored[:3])


def _export(stored: list[Reading]) -> None:
    with suppress(InputError), writing_table("csv", io.BytesIO()) as write:
        write(stored)
    for form in ("influx", "csv"):
        with writing(form, io.BytesIO()) as write:
            write(stored)


def _logs() -> list[tuple]:
    seeds = []
    for content, by, time in samples.LOGS:
        data = content if isinstance(content, bytes) else content.encode()
        seeds += [("1", None, None, data), ("1", None, time, data)]
        seeds += [(None, by, None, data), ("1", by, time, data)] if by else []
    return [*seeds, (*seeds[3][:3], gzip.compress(seeds[3][3], mtime=0))]


def payload(time: list, field: str, data: bytes) -> None:
    """One MQTT message: its time, a number for an average or DISCUS, its fields and its segment."""
    data, times = _stretched(data), PayloadTimes(TimeSetting(time[0], zone_named(time[1]), time[2]))
    try:
        time_us = times.time_us(data, _NOW_US)
    except ValueError:
        time_us = 0
    _SAMPLES.decode(encode(Samples([data], [time_us])))
    number_in(data, field)
    twice = Samples([data] * 2, [time_us] * 2)
    assert segments.decompress(segments.compress(twice)) == twice
    pack(twice, replace(make_coding(field, None, "0.5"), rate=Rate("2", 3, 1)))
    _export([Reading("1", 1, 1, time_us, "a b", data)])


def _payloads() -> list[tuple]:
    return [(time, field, content.encode()) for content, time, field in samples.PAYLOADS]


def layout(flag: str, flags: dict, data: bytes) -> None:
    """A file for `init --positions`, `--links` or `--graph`."""
    if flag == "links":
        flags = flags | {"positions": _saved(b"1 0 0\n2 1 0\n3 2 0\n", "positions")}
    with suppress(InputError):
        blueprint_of(Design(**flags, **{flag: _saved(_stretched(data))}))


def _layouts() -> list[tuple]:
    return [(flag, flags, content.encode()) for flag, flags, content in samples.LAYOUTS]


def config(kind: str, data: bytes) -> None:
    # Python's own parser of TOML is quadratic in the dots of a key.
    path = _saved(_stretched(data) if kind in ("key", "trace") else data)
    with suppress(InputError):
        if kind == "node":
            schema.load(schema.NodeConfig, path).mesh.design()
        elif kind == "mesh":
            schema.load(schema.MeshConfig, path).mesh.design()
        elif kind == "key":
            schema.read_identity(path)
        elif kind == "trace":
            read_trace(path)
        else:
            scenario = load_scenario(path)
            # A trace could name any file, and a long churn is as much work as it says.
            faults = [each for each in scenario.faults if each.do != "trace"]
            compile_faults(faults, grid(3, 3), scenario.seed, min(scenario.duration, 1))


def _configs() -> list[tuple[str, bytes]]:
    mesh = _ROOT / "tests" / "stored" / "format-2"
    node = (mesh / "nodes" / "1" / "node.toml").read_bytes()
    return [
        ("node", node),
        ("node", node.partition(b"[mesh]")[0] + samples.EXTRAS.encode()),
        ("mesh", (mesh / "mesh.toml").read_bytes()),
        ("key", (mesh / "sender.key").read_bytes()),
        ("trace", b"# hosts\na 2 0 10 20.5 30\nb\t1\t5\t6\n"),
        *(("scenario", each.read_bytes()) for each in sorted(_ROOT.glob("examples/scenarios/*"))),
    ]


_FLAGS = {
    "since": lambda given: filter_of(_NOW_US / 1e6, since=given),
    "timezone": zone_named,
    "time": TimeSetting,
    "time-format": lambda given: TimeSetting("1", format=given),
    "topic": lambda given: filter_of(0, topics=given),
    "source": lambda given: filter_of(0, sources=given),
    "resolution": lambda given: make_coding("1", None, given),
}
# Their callers turn a ValueError into a line for the user.
_VALUES = {
    "duration": units.parse_duration,
    "size": units.parse_size,
    "address": schema.split_address,
}


def flag(name: str, data: bytes) -> None:
    """As the shell gives it: without NULs, and perhaps not in UTF-8."""
    given = _stretched(data).replace(b"\0", b"").decode(errors="surrogateescape")
    with suppress(InputError if name in _FLAGS else ValueError):
        (_FLAGS | _VALUES)[name](given)


def _flags() -> list[tuple[str, bytes]]:
    return [(name, each.encode()) for name, given in samples.FLAGS.items() for each in given]


PARSERS = [
    Parser(readings, _logs, text, share=3),
    Parser(payload, _payloads, text),
    Parser(layout, _layouts, text),
    Parser(config, _configs, text),
    Parser(flag, _flags, text, share=0.2),
]
