"""Whole generations through the collector's decoder, signatures included."""

import argparse
import math
import tracemalloc
from collections.abc import Iterator
from functools import partial
from random import Random

import numpy as np

from anyk.common.codes.decoding import Decoder, Method
from anyk.common.codes.decoding.system import LinearSystem
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Body, Packet, seal
from anyk.common.data.rows import Block
from anyk.common.gf import GF256, GF65536
from anyk.common.keys import Certificate, Identity
from anyk.node.protocol.schemes.dec import holder_chance
from bench.harness import fastest, hardware, print_table, seconds_for

_KEY = Identity(bytes(32))
_PACKET_BYTES = 1024
# Nodes on a packet's way hold it too: `sim store` finds this many holders for each one chosen.
_HOLDERS_PER_CHOSEN = 1.6
_rng = Random(1)

Row = tuple[str, ...]


def generation(k: int) -> list[Packet]:
    # One certificate, as a collector checks each source's once and not in every generation.
    certificate = Certificate.issue(_KEY, "1", _KEY.public_key)
    room = _PACKET_BYTES - len(seal(Body(certificate, 1, 2**16, 1, 0, b""), _KEY).raw) - 2
    return [
        seal(Body(certificate, 1, index, 1, 0, _rng.randbytes(room)), _KEY) for index in range(k)
    ]


def dec_rows(packets: list[Packet]) -> list[Block]:
    k = len(packets)
    chance = holder_chance(Parameters(any=k, source_count=k, storage_count=k)) * _HOLDERS_PER_CHOSEN
    held = (_rng.sample(packets, min(k, round(chance * k))) for _ in packets)
    return [Block.empty(1, GF65536).folded(each, 1, _rng) for each in held]


def lt_rows(packets: list[Packet]) -> list[Block]:
    """5% more rows than packets, from a robust soliton with c = 0.03 and δ = 0.5."""
    k = len(packets)
    ripple = 0.03 * math.log(k / 0.5) * math.sqrt(k)
    weights = [1 / k] + [1 / (d * (d - 1)) for d in range(2, k + 1)]
    for d in range(1, spike := round(k / ripple)):
        weights[d - 1] += ripple / (d * k)
    weights[spike - 1] += ripple * math.log(ripple / 0.5) / k
    blocks = []
    for degree in _rng.choices(range(1, k + 1), weights, k=round(1.05 * k)):
        chosen, row = _rng.sample(packets, degree), bytearray(_PACKET_BYTES)
        GF256.fold([row], b"\1" * degree, [each.raw for each in chosen])
        blocks.append(Block(1, 1, [each.id for each in chosen], [b"\1" * degree], [bytes(row)]))
    return blocks


def decode(blocks: list[Block], packets: list[Packet], method: Method = "auto") -> None:
    if LinearSystem(blocks, method).solve(_KEY.public_key).packets != packets:
        raise SystemExit("the generation did not come back whole")


def dense(k: int = 5000) -> Iterator[Row]:
    packets = generation(k)
    a, rows = (
        np.random.default_rng(1).integers(1, 65536, (k, width), "u2") for width in (k, k + 512)
    )
    ours = seconds_for(partial(decode, dec_rows(packets), packets))
    product = seconds_for(partial(GF65536.matmul, a, rows))
    yield (
        f"`dec`, k = {k:,}",
        f"{ours:.1f} s",
        "one product over its rows",
        f"{product:.1f} s",
        f"{ours / product:.2f}",
    )


def lt() -> Iterator[Row]:
    small, large = fastest(
        *(partial(decode, lt_rows(p), p) for p in map(generation, (5000, 50_000))), rounds=2
    )
    yield "LT, k = 50,000", f"{large:.1f} s", "k = 5,000", f"{small:.2f} s", f"{large / small:.1f}"


def wiedemann() -> Iterator[Row]:
    """The solver alone, on rows of the paper's 5 ln k terms. Memory is what Python allocates."""

    def solve(rows: list[tuple[list[int], bytes, bytes]], method: Method) -> dict[int, bytes]:
        decoder = Decoder(GF65536, method)
        for row in rows:
            decoder.add(*row)
        return decoder.solve()

    solve([([0], b"\1\0", b"ab")], "wiedemann")  # builds its tables
    for k, size in ((500, 1024), (1500, 128)):
        terms, figures, answers = round(5 * math.log(k)), [], []
        rows = [
            (_rng.sample(range(k), terms), _rng.randbytes(2 * terms), _rng.randbytes(size))
            for _ in range(k)
        ]
        for method in ("elimination", "wiedemann"):
            seconds = seconds_for(partial(solve, rows, method))
            tracemalloc.start()
            answers.append(solve(rows, method))
            figures += [f"{seconds:.2f} s", f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"]
            tracemalloc.stop()
        if answers[0] != answers[1] or len(answers[0]) != k:
            raise SystemExit("the solvers disagree")
        yield f"{k:,}", f"{size:,} B", *figures


def main() -> None:
    cases = {"dec": dense, "lt": lt, "wiedemann": wiedemann}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases)
    chosen = [case for name, case in cases.items() if parser.parse_args().only in (None, name)]
    print(hardware(), end="\n\n")
    if rows := [row for case in chosen if case is not wiedemann for row in case()]:
        print_table(("Generation of 1 KiB packets", "Decode", "Against", "Time", "Ratio"), rows)
    if wiedemann in chosen:
        print_table(
            ("k", "Packet", "Elimination", "Memory", "Wiedemann", "Memory"), list(wiedemann())
        )


if __name__ == "__main__":
    main()
