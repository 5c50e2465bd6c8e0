"""Feeds the parsers and the kernel's binding any bytes. All but a clean refusal fails.

The tests run these targets under Hypothesis. With atheris installed, this runs one under libFuzzer:

    python -m bench.fuzz wire -max_total_time=600
"""

import contextlib
import math
import sys
import tempfile
from functools import cache
from io import BytesIO
from pathlib import Path
from random import Random

try:
    import atheris

    _instrumenting = atheris.instrument_imports(include=["anyk"], enable_loader_override=False)
except ImportError:
    atheris = None

with _instrumenting if atheris and __name__ == "__main__" else contextlib.nullcontext():
    import numpy as np
    import zstandard
    from msgspec import Raw, msgpack
    from msgspec.structs import replace

    from anyk.client.files import Coding, put_file
    from anyk.client.repair import repair_mesh
    from anyk.collector.average import ask_average, make_question
    from anyk.collector.collect import Origin, collect_once
    from anyk.collector.decode.references import References, temporary_database
    from anyk.common import limits
    from anyk.common.codes import segments
    from anyk.common.codes.decoding.system import LinearSystem
    from anyk.common.codes.discus.coding import Rate
    from anyk.common.codes.discus.packing import pack
    from anyk.common.data import packets
    from anyk.common.data.samples import Samples
    from anyk.common.encoding import encode
    from anyk.common.errors import DamagedError
    from anyk.common.gf import GF256, GF65536, tiers, use_tier
    from anyk.common.storage.pages import Page, read_page
    from anyk.common.wire.requests import REPLY
    from anyk.deploy.discus import make_coding
    from anyk.deploy.layout.blueprint import draw_up
    from anyk.deploy.layout.topology import grid
    from anyk.lab.sim.mesh import SimulatedMesh
    from anyk.lab.sim.store import linked_world, spread
    from anyk.lab.sim.world import Observer, World
    from anyk.node.protocol.runtime.stream import FRAME
    from anyk.node.protocol.schemes import BUILT_IN

SCHEMES = list(BUILT_IN)
_OPTIONS = {name: {"rounds": 4, "slots": 2} for name in ("growth", "uncoded")}
_FRAME, _MESSAGE, _CALL = range(3)
# A mesh keeps what earlier inputs did to it for this many.
_INPUTS_PER_MESH = 100


class _Tap(Observer):
    def __init__(self, scheme: int) -> None:
        self.scheme, self.inputs = scheme, {}

    def note(self, kind: int, data: bytes, shape: object) -> None:
        self.inputs.setdefault((kind, shape), bytes([self.scheme, kind]) + data)

    def on_effects(self, machine, effects) -> None:
        for _, data in effects.frames:
            self.note(_FRAME, data, (frame := FRAME.decode(data)).kind)
            for message in msgpack.decode(frame.body) if frame.body else ():
                self.note(_MESSAGE, encode(message), (message[0], len(encode(message)) // 40))


def _used_world(scheme: str, tap: _Tap | None = None) -> World:
    blueprint = draw_up(grid(3, 1), scheme=scheme, any=2, options=_OPTIONS.get(scheme))
    world = linked_world(blueprint, 1)
    mesh, call = SimulatedMesh(world), world.call
    if tap:
        world.observers.append(tap)
        world.call = lambda node, client, frame: (
            tap.note(_CALL, frame, msgpack.decode(frame)[3][0]),
            call(node, client, frame),
        )
    spread(world, dict.fromkeys(blueprint.sources, b"21.5"))
    if scheme == "dec":
        mesh.run(put_file(mesh, BytesIO(b"x"), "f", Coding(k=1), rng=Random(1), clock=float))
    if tap and scheme == "dec":
        mesh.run(ask_average(mesh, "1", make_question(mesh, 1)))
        mesh.run(collect_once(mesh, Origin(["1"]), list))
        world.machines["3"].wipe()
        world.machines["3"].boot()
        world.run_for(1)
        mesh.run(repair_mesh(mesh, rng=Random(1)))
    return world


_worlds: dict[str, tuple[World, int]] = {}


def wire(data: bytes) -> None:
    """A frame, a message in a session, or a client's call, to a node that is at work."""
    if len(data) < 2:
        return
    scheme, kind, body = SCHEMES[data[0] % len(SCHEMES)], data[1] % 3, data[2:]
    world, left = _worlds.pop(scheme, None) or (_used_world(scheme), _INPUTS_PER_MESH)
    node, now = world.machines["2"].node, world.machines["2"].node.host.timers.now
    if kind == _FRAME:
        node.on_frame("1", body, now)
    elif kind == _CALL:
        node.on_call(b"client", body, now)
    elif stream := world.machines["1"].node.host.links._links["2"].stream:
        stream.queue(Raw(body), False)
        for frame in stream.frames():
            node.on_frame("1", frame, now)
    world.wake(world.machines["2"], world.now)
    world.run_for(0.25)
    if left:
        _worlds[scheme] = world, left - 1


def wire_seeds() -> list[bytes]:
    taps = [_Tap(index) for index in range(len(SCHEMES))]
    for tap, scheme in zip(taps, SCHEMES, strict=True):
        _used_world(scheme, tap)
    return [data for tap in taps for data in tap.inputs.values()]


@cache
def _world() -> World:
    return _used_world("dec")


def rows(data: bytes) -> None:
    """A reply, and if it is a page, all that a collector does with its rows."""
    with contextlib.suppress(DamagedError):
        if isinstance(page := REPLY.decode(data), Page):
            system = LinearSystem()
            for origin, block in enumerate(page.blocks):
                block.check_shape()
                system.add(block, str(origin))
            system.shortfall()
            for packet in system.solve(_world().mesh_key, _world().verify).packets:
                assert [each.data for each in packet.readings(_world().authority)] == [b"21.5"]


def rows_seeds() -> list[bytes]:
    def page(world: World) -> bytes:
        pages = (read_page(each.disk, (0, 0), None, print) for each in world.machines.values())
        return encode(Page([block for each in pages for block in each.blocks], None))

    return [page(_used_world(scheme)) for scheme in ("dec", "replicate", "ltcds1")]


def packet(data: bytes) -> None:
    """Raw bytes, and then what a member that signs anything could send."""
    world = _world()
    profile, columns, note = world.machines["1"].profile, data, b""
    with contextlib.suppress(ValueError, RecursionError):
        columns, note = map(bytes, msgpack.decode(data, type=tuple[Raw, Raw]))
    with contextlib.suppress(DamagedError):
        packets.verify(data, world.mesh_key)
    for samples in (columns, zstandard.compress(columns, 1)):
        contents = packets.Contents(samples, note).encrypted(profile.identity, world.mesh_key)
        sealed = packets.seal(
            packets.Body(profile.certificate, 1, 2, 3, 4, contents), profile.identity
        )
        with contextlib.closing(temporary_database()) as database:
            references = References(database, SimulatedMesh(world))
            with contextlib.suppress(DamagedError):
                references.unpack(sealed)
            list(references.decode_waiting())


def packet_seeds() -> list[bytes]:
    coding = make_coding("2", "1", "0.5")
    samples = Samples([b"%d %d.5" % (at, at * at) for at in range(12)], [*range(12)], ["t"] * 12)
    packed = [pack(samples, each) for each in (coding, replace(coding, rate=Rate("1", 3, 2, 9)))]
    seeds = [b"\x92" + zstandard.decompress(each.pack()) + note for each, note in packed]
    body = packets.Body(_world().machines["1"].profile.certificate, 1, 2, 3, 4, b"")
    return [*seeds, samples.pack(), packets.seal(body, _world().authority).raw]


def segment(data: bytes) -> None:
    """Raw bytes, and then the same inside each method's zstd frame. What decodes must encode."""
    frame = zstandard.compress(data, 1)
    for each in (data, b"\0" + frame, b"\1" + frame.removeprefix(zstandard.FRAME_HEADER)):
        try:
            samples = segments.decompress(each)
        except DamagedError:
            continue
        assert samples.size_bytes <= limits.UNPACKED_BYTES
        assert segments.decompress(segments.compress(samples[:50])) == samples[:50]


def segment_seeds() -> list[bytes]:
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
    encoded = [segments.compress(each) for each in batches]
    bodies = [zstandard.FRAME_HEADER + each[1:] for each in encoded if each[0]]
    return [*encoded, *map(zstandard.decompress, [*bodies, batches[1][:3].pack()])]


def kernel(data: bytes) -> None:
    """Calls with buffers of any shape, type, alignment and overlap, on every tier."""
    dice, memory = iter(data + bytes(64)), bytearray((data * 64)[:4096].ljust(4096, b"\1"))
    field = (GF256, GF65536)[next(dice) % 2]

    def buffer():
        kind, start, height, width = (next(dice) for _ in range(4))
        dtype = (field.dtype, field.dtype, field.dtype, "u1", "<u4", "<u4")[kind % 6]
        place = memory if kind & 8 else bytearray(memory)
        array = np.frombuffer(place, dtype, height % 9 * (width % 80), start)
        if dtype == "<u4" and not kind & 8:
            array %= 7
        array = (
            array.reshape(height % 9, width % 80).copy()
            if kind & 16
            else array.reshape(height % 9, width % 80)
        )
        return (array, array.ravel(), list(array), array.T, array.tobytes(), None)[kind // 32 % 6]

    calls = (
        lambda: field.addmul(buffer(), buffer(), next(dice) * next(dice) * 2 - 1),
        lambda: field.fold(buffer(), buffer(), buffer(), replace=next(dice) % 2),
        lambda: field.eliminate(buffer(), next(dice) % 90 - 2),
        lambda: field.substitute(*(buffer() for _ in range(5))),
        lambda: field.solve(buffer(), buffer()),
        lambda: field.inverse(field.mul(next(dice) << 9, next(dice) - 1)),
    )
    use_tier(tiers()[next(dice) % len(tiers())])
    try:
        with contextlib.suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
            calls[next(dice) % len(calls)]()
    finally:
        use_tier(tiers()[0])


def kernel_seeds() -> list[bytes]:
    sound = {
        0: [32, 0, 1, 70, 32, 0, 1, 70, 3, 5],
        1: [0, 0, 3, 70, 0, 0, 3, 4, 0, 0, 4, 70],
        2: [0, 0, 8, 20, 10],
        3: [0, 0, 7, 9, 34, 0, 1, 1, 34, 0, 1, 4, 32, 0, 1, 4, 4, 0, 2, 2],
        4: [0, 0, 4, 4, 0, 0, 4, 60],
    }
    return [bytes([width, 0, call, *dice]) for width in (0, 1) for call, dice in sound.items()]


TARGETS = {
    "wire": (wire, wire_seeds),
    "rows": (rows, rows_seeds),
    "packet": (packet, packet_seeds),
    "segment": (segment, segment_seeds),
    "kernel": (kernel, kernel_seeds),
}


_ODD = (
    None,
    True,
    0,
    -1,
    1,
    2,
    255,
    2**31,
    2**62,
    2**64 - 1,
    1e308,
    math.nan,
    "",
    "1",
    "3",
    b"",
    [],
)


def _altered(value: object, rng: Random) -> object:
    if not (isinstance(value, list) and value) or rng.random() < 0.1:
        is_sized = isinstance(value, bytes | list)
        return rng.choice([*_ODD, *([value[1:], value[::-1], value * 2] * 4 if is_sized else [])])
    at = rng.randrange(len(value))
    return [*value[:at], _altered(value[at], rng), *value[at + 1 :]]


def mutated(target: str, data: bytes, rng: Random) -> bytes:
    """Mostly with one value changed, since changed bytes seldom get past the decoder."""
    prefix = 2 if target == "wire" else 0
    if rng.random() < 0.7:
        with contextlib.suppress(ValueError, TypeError, RecursionError, OverflowError):
            return data[:prefix] + encode(_altered(msgpack.decode(data[prefix:]), rng))
    at = rng.randrange(len(data) + 1)
    return data[:at] + rng.randbytes(rng.randrange(3)) + data[at + rng.randrange(3) :]


def main() -> None:
    if atheris is None or len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(
            f"Install atheris, and name one of {', '.join(TARGETS)}. libFuzzer's flags follow."
        )
    target, seeds = TARGETS[sys.argv[1]]

    def mutate(data: bytes, most_bytes: int, seed: int) -> bytes:
        if seed % 2 or sys.argv[1] in ("kernel", "segment"):
            return atheris.Mutate(data, most_bytes)
        return mutated(sys.argv[1], data, Random(seed))[:most_bytes]

    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds()):
            Path(corpus, str(index)).write_bytes(seed)
        bounds = "-timeout=20", "-rss_limit_mb=1500", "-malloc_limit_mb=256", "-max_len=4096"
        atheris.Setup([sys.argv[0], corpus, *bounds, *sys.argv[2:]], target, custom_mutator=mutate)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
