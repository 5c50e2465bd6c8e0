"""The kernel beside its peers, on one thread, with the outputs checked equal."""

import argparse
import ctypes
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import raptorq
import reed_solomon_leopard as leopard
import zfec

from anyk.common import gf
from anyk.common.codes.decoding import Decoder
from anyk.common.codes.decoding.equations import Array
from anyk.common.gf import GF256, GF65536, Field
from bench.harness import fastest, hardware, print_table
from bench.peers import IsaL, aligned, loops, pointer, staggered, to_altmap

KIB = 1024
_STRIPS = (256, 512, 1024, 2048, 4096, 16 * KIB, 64 * KIB)
_rng = np.random.default_rng(1)

Row = tuple[str, str, str, str, str]
Job = Callable[[], object]


def draw(field: Field, *shape: int) -> Array:
    return aligned(_rng.integers(field.order, size=shape).astype(field.dtype))


def require_equal(*results: object) -> None:
    if not all(np.array_equal(results[0], each) for each in results[1:]):
        raise SystemExit("the outputs differ")


def versus(
    work: str, ours: Job, peers: dict[str, Job], volume: float | None = None
) -> Iterator[Row]:
    """In GB/s if the volume is given, else in ms."""
    own, *theirs = fastest(ours, *peers.values())

    def figure(seconds: float) -> str:
        return f"{volume / seconds / 1e9:.1f} GB/s" if volume else f"{seconds * 1e3:.2f} ms"

    for name, seconds in zip(peers, theirs, strict=True):
        yield work, figure(own), name, figure(seconds), f"{seconds / own:.2f}"


def best_strip(job: Callable[[int], object], length: int, strips: tuple[int, ...] = _STRIPS) -> int:
    sizes = [size for size in strips if size <= length]
    times = fastest(*(partial(job, size) for size in sizes), rounds=2)
    return sizes[times.index(min(times))]


def multiply_add(isal: IsaL) -> Iterator[Row]:
    src, table, times = draw(GF256, 64 * KIB), pointer(isal.constants[29]), 1001
    ours, theirs = (aligned(np.zeros_like(src)) for _ in range(2))
    own = partial(
        loops().repeat_our_addmul,
        gf.tier().encode(),
        pointer(ours),
        pointer(src),
        len(src),
        29,
        times,
    )
    peer = partial(
        loops().repeat_isal_addmul, isal.mad, table, pointer(theirs), pointer(src), len(src), times
    )
    own(), peer()
    require_equal(ours, theirs)
    yield from versus("Multiply-add, 64 KiB", own, {"ISA-L": peer}, times * len(src))

    dst, src, calls = ours[:KIB], src[:KIB], range(times)
    before = dst.copy()
    addmul, mad, at_dst, at_src = GF256.addmul, isal.mad, pointer(dst), pointer(src)
    address = ctypes.c_void_p
    addmul(dst, src, 29)
    mad(KIB, 1, 0, table, at_src, at_dst)
    require_equal(dst, before)
    peers = {
        "ISA-L, ctypes on the arrays": lambda: [
            mad(KIB, 1, 0, table, address(src.ctypes.data), address(dst.ctypes.data)) for _ in calls
        ],
        "ISA-L, ctypes on kept pointers": lambda: [
            mad(KIB, 1, 0, table, at_src, at_dst) for _ in calls
        ],
    }
    from_python = "Multiply-add, 1 KiB, from Python"
    yield from versus(
        from_python, lambda: [addmul(dst, src, 29) for _ in calls], peers, times * KIB
    )


def product(isal: IsaL, k: int) -> Iterator[Row]:
    a, rows, ours, theirs = draw(GF256, k, k), *(draw(GF256, k, 64 * KIB) for _ in range(3))
    theirs = staggered(theirs)
    peer = partial(isal.product, isal.tables(a), theirs, staggered(rows))
    strip = best_strip(peer, 64 * KIB)
    peers = {f"ISA-L, strips of {strip}": partial(peer, strip)}
    own = partial(GF256.fold, ours, a, rows, replace=True)
    yield from versus(f"Product, k = {k}, 64 KiB", own, peers, k * rows.nbytes)
    require_equal(ours, theirs)


def wide_product(k: int = 100) -> Iterator[Row]:
    a, rows, ours = draw(GF65536, k, k), *(draw(GF65536, k, 32 * KIB) for _ in range(2))
    mapped, theirs = to_altmap(rows), to_altmap(ours)
    peer = partial(loops().gf_complete_product, *map(pointer, (a, theirs, mapped)), k, 64 * KIB)
    narrow = partial(GF256.fold, draw(GF256, k, 64 * KIB), draw(GF256, k, k), mapped, replace=True)
    strip = best_strip(peer, 64 * KIB, _STRIPS[-3:])
    peers = {"gf-complete, ALTMAP": partial(peer, strip), "our GF(2^8)": narrow}
    own = partial(GF65536.fold, ours, a, rows, replace=True)
    yield from versus(f"GF(2^16) product, k = {k}, 64 KiB", own, peers, k * rows.nbytes)
    require_equal(to_altmap(ours), theirs)


def decode(isal: IsaL, k: int, length: int) -> Iterator[Row]:
    """The other codes decode their own repair symbols, with none of the originals."""
    a, data = draw(GF256, k, k), draw(GF256, k, length)
    while len(GF256.eliminate(a.copy(), k)) < k:
        a = draw(GF256, k, k)
    rows = GF256.matmul(a, data)
    given, stock, tuned = (staggered(rows) for _ in range(3))
    strip = best_strip(partial(isal.tuned_decode, a, tuned, given), length)
    peers: dict[str, Job] = {"ISA-L, tuned": partial(isal.tuned_decode, a, tuned, given, strip)}
    originals = [row.tobytes() for row in data]
    if k <= 128:
        peers = {"ISA-L, stock": partial(isal.stock_decode, a, stock, given), **peers}
        numbers = list(range(k, 2 * k))
        shares = zfec.Encoder(k, 2 * k).encode(originals, numbers)
        decoder = zfec.Decoder(k, 2 * k)
        peers["zfec"] = lambda: decoder.decode(list(shares), list(numbers))
        peers["ISA-L, stock"]()
        require_equal(
            list(map(bytes, peers["zfec"]())) == originals, np.array_equal(stock, data), True
        )
    peers["RaptorQ"] = _raptorq(data.tobytes(), k, length)
    peers["Leopard"] = partial(
        leopard.decode, k, k, {}, dict(enumerate(leopard.encode(originals, k)))
    )
    require_equal(
        peers["Leopard"]() == dict(enumerate(originals)), peers["RaptorQ"]() == data.tobytes(), True
    )
    peers["our collector's `Decoder`"] = partial(
        _decoder, [row.tobytes() for row in a], [row.tobytes() for row in rows]
    )
    require_equal(peers["our collector's `Decoder`"]() == dict(enumerate(originals)), True)
    require_equal(data, tuned, GF256.solve(a, rows))
    yield from versus(f"Decode, k = {k}, {length // KIB} KiB", partial(GF256.solve, a, rows), peers)


def _decoder(coefficients: list[bytes], payloads: list[bytes]) -> dict[int, bytes]:
    decoder, unknowns = Decoder(GF256), list(range(len(payloads)))
    for row in zip(coefficients, payloads, strict=True):
        decoder.add(unknowns, *row)
    return decoder.solve()


def _raptorq(data: bytes, k: int, length: int) -> Job:
    symbol = min(length, 65_528)  # its largest
    count = -(-len(data) // symbol)
    packets = raptorq.Encoder.with_defaults(data, symbol).get_encoded_packets(count + 4)[count:]

    def run() -> bytes:
        decoder = raptorq.Decoder.with_defaults(len(data), symbol)
        return next(filter(None, map(decoder.decode, packets)))

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tier", choices=gf.tiers(), default=gf.tier())
    gf.use_tier(parser.parse_args().tier)
    isal = IsaL(gf.tier())
    rows = [*multiply_add(isal), *product(isal, 100), *product(isal, 256), *wide_product()]
    for k, length in ((100, KIB), (100, 64 * KIB), (1000, KIB)):
        rows += decode(isal, k, length)
    print(hardware(), end="\n\n")
    print_table(("Work", "anyk", "Peer", "Its figure", "Speed-up"), rows)


if __name__ == "__main__":
    main()
