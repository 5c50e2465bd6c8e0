"""What nodes store for a collector: rows, the packets that they decode to, and what those hold."""

import io
from contextlib import closing, suppress
from functools import cache
from random import Random

import zstandard
from msgspec import msgpack
from msgspec.structs import astuple, replace

from anyk.collector.archive.database import Archive
from anyk.collector.archive.description import describe
from anyk.collector.archive.queries import matching
from anyk.collector.decode.parts import Parts
from anyk.collector.decode.references import References, temporary_database
from anyk.collector.decode.report import Report
from anyk.collector.decode.sink import Sink
from anyk.collector.export.table import json_rows
from anyk.collector.export.writers import TEXT_FORMATS, writing
from anyk.common import limits
from anyk.common.codes import segments
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.codes.discus.coding import Rate
from anyk.common.codes.discus.packing import pack
from anyk.common.data import packets, parts
from anyk.common.data.packets import Body, Contents
from anyk.common.data.samples import Samples
from anyk.common.data.summary import summarize
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.storage.pages import PackedPage, Page, read_page
from anyk.deploy.discus import make_coding
from bench.fuzz import Parser, scratch
from bench.fuzz.meshes import HEADER, LATEST, ROWS, Mesh
from bench.fuzz.mutation import Scramble, structure

_BODY: Codec[Body] = Codec(Body)
_PAGE: Codec[Page | PackedPage] = Codec(Page | PackedPage)


@cache
def _filled(scheme: str = "slices") -> Mesh:
    (mesh := Mesh(scheme)).fill()
    return mesh


def page(scheme: str, data: bytes) -> None:
    """All that a collector does with rows. Whatever they decode to must have been sealed."""
    world = _filled(scheme).world
    with suppress(DamagedError):
        found = _PAGE.decode(data)
        blocks = (found if isinstance(found, Page) else found.unpacked()).whole_blocks()
        systems, sink = {}, Sink(world.mesh_key, verify=world.verify)
        for origin, block in enumerate(blocks):
            block.check_shape()
            systems.setdefault(block.generation, LinearSystem()).add(block, str(origin))
            if block.is_codeword:
                sink.absorb(block)
        for system in systems.values():
            system.shortfall()
            decoded = system.solve(world.mesh_key, world.verify).packets
            assert {each.id for each in decoded} <= _names(scheme)


def _pages_of(scheme: str) -> list[Page]:
    disks = (machine.disk for machine in _filled(scheme).machines.values())
    return [read_page(disk, (0, 0), None, print) for disk in disks]


@cache
def _names(scheme: str) -> set[packets.PacketId]:
    return {name for each in _pages_of(scheme) for block in each.blocks for name in block.packets}


def _pages() -> list[tuple[str, bytes]]:
    """One for each generation, with the rows of all nodes."""
    seeds = []
    for scheme in ("slices", "dec", "replicate", "ltcds1", "growth"):
        pages = _pages_of(scheme)
        blocks = [block for each in pages for block in each.blocks]
        for generation in {block.generation for block in blocks}:
            rows = [block for block in blocks if block.generation == generation]
            whole = Page(rows, None, certificates=pages[0].certificates)
            seeds += [(scheme, encode(whole)), (scheme, encode(PackedPage.of(whole)))]
    return seeds


def packet(data: bytes) -> None:
    """From anyone. What verifies must be what was sealed."""
    with suppress(DamagedError):
        assert packets.verify(data, _filled().key).id in _names("slices")


def _packets() -> list[tuple[bytes]]:
    blocks = (block for each in _pages_of("slices") for block in each.blocks)
    return [(block.payloads[0],) for block in blocks if not block.slicing]


def contents(is_archived: bool, data: bytes) -> None:
    """A body in the clear, which a source that signs anything seals. Then it is collected."""
    mesh = _filled()
    profile = mesh.machines["1"].profile
    try:
        body = _BODY.decode(encode([profile.certificate, *msgpack.decode(data)]))
    except (DamagedError, ValueError, TypeError, RecursionError):
        return
    encrypted = profile.identity.encrypt(body.contents, mesh.collector.public_key)
    sealed = packets.seal(replace(body, contents=encrypted), profile.identity)
    whole = packets.unabridged(sealed.abridged(), sealed.id, body.generation, body.certificate)
    assert whole == sealed.raw
    LATEST.selection(mesh).contenders([sealed.id])
    with suppress(DamagedError):
        sealed.lineage(mesh.collector)
    readings = (_archived if is_archived else _collected)(mesh, sealed)
    json_rows(readings)
    for form in TEXT_FORMATS:
        with writing(form, io.BytesIO()) as write:
            write(readings)


def _collected(mesh: Mesh, sealed: packets.Packet) -> list[packets.Reading]:
    with closing(temporary_database()) as database:
        references, readings = References(database, mesh), []
        with suppress(DamagedError):
            readings += references.unpack(sealed) or []
        readings += (each for _, some in references.decode_waiting() for each in some)
        return [each for batch in Parts(database).joined(readings) for each in batch]


@cache
def _archive() -> Archive:
    return Archive(scratch() / "archive", _filled())


def _archived(mesh: Mesh, sealed: packets.Packet) -> list[packets.Reading]:
    (archive := _archive()).select("BEGIN")
    try:
        with suppress(DamagedError):
            archive.add_packet(sealed)
        list(matching(archive, LATEST))
        describe(archive, report := Report(mesh), counts_all=True)
        report.as_json()
        return [each for _, batch in archive.batches() for each in batch]
    finally:
        archive.select("ROLLBACK")


def _bodies() -> list[tuple[bool, bytes]]:
    coding = make_coding("2", "1", "0.5")
    numbers = [b"%d,%d.5" % (at, at % 3) for at in range(6)]
    series = Samples(numbers, [*range(6)], ["t"] * 6, [(0, HEADER)])
    large = Samples.join(list(parts.split(b'{"a": {"b": [1.5, "x"]}}', "c", 5, 40)))
    plain = [Contents.of(each) for each in (ROWS, large)]
    for each in (coding, *(replace(coding, rate=Rate(node, 3, 2, 9)) for node in "12")):
        holed, note = pack(series, each)
        plain.append(replace(Contents.of(holed), note=note))
    segment = replace(Contents.of(series, segments.compress), earlier_boots=((7, 1),))
    summary = summarize(ROWS, 1, lambda text: text[-4:].ljust(4), limits.SUMMARY_BYTES)
    versions = [*((each, 0) for each in plain), (plain[0], 1)]
    versions.append((segment, packets.segment_version(1, 2, 5)))
    return [
        (is_archived, encode((1, 2, 3, 4, encode(astuple(each)), version, 9, summary)))
        for each, version in versions
        for is_archived in (False, True)
    ]


def codec(data: bytes) -> None:
    """What decompresses must be within the limit, and compress again."""
    try:
        samples = segments.decompress(data)
    except DamagedError:
        return
    assert samples.size_bytes <= limits.UNPACKED_BYTES
    # Compressing takes ten times as long.
    if len(data) % 8 == 0:
        assert segments.decompress(segments.compress(samples[:50])) == samples[:50]


def _segments() -> list[tuple[bytes]]:
    times_us = [(at + at // 5) * 10**7 + at**3 % 97 for at in range(40)]
    tables = (
        [b"1:02:%02d.5;%+d,25;%d" % (at, 9 - at, 7 ** (at % 4 * 5)) for at in range(40)],
        [
            b'{"a":%b,"b":"%c"}' % (b"%d" % at if at % 9 else b"null", 97 + at % 2)
            for at in range(40)
        ],
        [bytes([128 + at, 255, 200 + at * at % 7, 254]) for at in range(40)],
    )
    batches = [Samples(data, times_us, topics) for data in tables for topics in ([], [*"ab"] * 20)]
    return [(segments.compress(each),) for each in (*batches, batches[1][:1])]


def _inside_the_frame(data: bytes, rng: Random, scramble: Scramble) -> bytes:
    """Method 1 leaves out the frame's magic bytes."""
    magic = zstandard.FRAME_HEADER if data[:1] == b"\1" else b""
    return data[:1] + structure(magic + data[1:], rng, scramble).removeprefix(magic)


PARSERS = [
    Parser(page, _pages),
    Parser(packet, _packets, share=0.1),
    Parser(contents, _bodies, share=2),
    Parser(codec, _segments, _inside_the_frame),
]
