"""Reads the worked example out of docs/concepts.md, and recomputes it with the product's code."""

import math
import re
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from anyk.common.codes.decoding import Decoder
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import Block
from anyk.common.gf import GF256
from support import ROOT

PAGE = (ROOT / "docs/concepts.md").read_text()
EXAMPLE = PAGE.partition("\n## A worked example\n")[2].partition("\n## ")[0]


def table(first_heading):
    """The cells of each line of the table that begins with that heading."""
    (body,) = re.findall(rf"(?m)^\| {first_heading} \|.*\n\|[-|]+\n((?:\|.*\n)+)", EXAMPLE)
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in body.splitlines()]


def stated(pattern):
    return int(re.search(pattern, EXAMPLE)[1])


def packets():
    return [bytes.fromhex(data) for *_, data in table("Packet")]


def rows_by_node():
    """Each row's name, coefficients and payload."""
    nodes = {}
    for name, node, coefficients, payload in table("Row"):
        nodes.setdefault(node, []).append((name, *map(bytes.fromhex, (coefficients, payload))))
    return nodes


def evaluate(expression, value_of):
    """A sum such as `r6 + 03·r4`, where `value_of` gives the bytes of each operand."""
    terms = [term.rpartition("·") for term in expression.split(" + ")]
    factors = np.array([[int(factor or "01", 16) for factor, _, _ in terms]], np.uint8)
    operands = np.array([list(value_of(name)) for _, _, name in terms], np.uint8)
    return GF256.matmul(factors, operands).tobytes()


def test_the_packets_are_their_text():
    assert [text.encode() for _, _, text, _ in table("Packet")] == packets()
    assert len(packets()) == len(rows_by_node()) == stated(r"n = k = (\d+)")


def test_a_node_that_draws_those_coefficients_stores_those_rows():
    row_limit = math.ceil(len(packets()) / stated(r"any M = (\d+)"))
    assert row_limit == stated(r"⌈k/M⌉ = (\d+)")
    generation = [Packet(PacketId(str(at), 0, 0, 0), 1, raw) for at, raw in enumerate(packets())]
    for rows in rows_by_node().values():
        # A node never draws a zero, so those on the page must be the ones that folding leaves.
        draws = (value for _, coefficients, _ in rows for value in coefficients if value)
        rng = SimpleNamespace(randrange=lambda *_, draws=draws: next(draws))
        block = Block.empty(1, GF256).folded(generation, row_limit, rng)
        assert block.coefficients == [coefficients for _, coefficients, _ in rows]
        assert block.payloads == [payload for _, _, payload in rows]


def test_the_sums_in_the_text_are_right():
    equations = re.findall(r"`([^`\n]+ = [^`\n]+)`", EXAMPLE)
    assert len(equations) == 2
    for equation in equations:
        assert len({evaluate(side, bytes.fromhex) for side in equation.split(" = ")}) == 1, equation


def test_each_step_of_the_elimination_follows_from_two_nodes_rows():
    survivors = re.search(r"reads nodes (\d) and (\d)", EXAMPLE).groups()
    known = {name: left + right for node in survivors for name, left, right in rows_by_node()[node]}
    for name, expression, coefficients, payload, _ in table("Result"):
        known[name] = evaluate(expression, known.__getitem__)
        assert known[name].hex(" ") == f"{coefficients} {payload}", name
    units = np.eye(len(packets()), dtype=np.uint8)
    for (name, *_), unit, packet in zip(table("Packet"), units, packets(), strict=True):
        assert known[name] == unit.tobytes() + packet
    assert not any(known["check"])


@pytest.mark.parametrize(("node_count", "suffice"), [(1, False), (2, True)])
def test_any_two_nodes_decode_and_no_single_one_does(node_count, suffice):
    for nodes in combinations(rows_by_node().values(), node_count):
        decoder = Decoder(GF256)
        for _, coefficients, payload in (row for rows in nodes for row in rows):
            decoder.add(range(len(coefficients)), coefficients, payload)
        assert decoder.solve() == (dict(enumerate(packets())) if suffice else {})
