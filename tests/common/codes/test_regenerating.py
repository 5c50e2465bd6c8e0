from fractions import Fraction
from itertools import combinations
from random import Random

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from anyk.common.codes.regenerating.code import Code, combine, split, threshold
from anyk.common.codes.regenerating.fingerprints import Fingerprints
from anyk.common.codes.regenerating.ranks import as_matrix, check_sets, draw_fragments
from anyk.common.errors import InputError
from anyk.common.gf import GF65536
from anyk.common.storage.manifest import TAG_BYTES, stripe_shape

SHAPES = st.integers(2, 7).flatmap(
    lambda n: st.integers(1, n - 1).flatmap(
        lambda d: st.tuples(st.just(n), st.integers(1, d), st.just(d))
    )
)


class FlowGraph:
    """The information flow graph of §3.3.1. Edges without a capacity are unbounded."""

    def __init__(self, n, stored):
        self.graph, self.stored, self.alive = nx.DiGraph(), stored, list(range(n))
        for node in self.alive:
            self.graph.add_edge("source", (node, "in"))
            self.graph.add_edge((node, "in"), (node, "out"), capacity=stored)

    def replace(self, failed, helpers, sent):
        newcomer = max(self.alive) + 1
        self.alive = [*(node for node in self.alive if node != failed), newcomer]
        self.graph.add_edge((newcomer, "in"), (newcomer, "out"), capacity=self.stored)
        for helper in helpers:
            self.graph.add_edge((helper, "out"), (newcomer, "in"), capacity=sent)

    def flow_to(self, nodes):
        graph = self.graph.copy()
        graph.add_edges_from(((node, "out"), "collector") for node in nodes)
        return nx.maximum_flow_value(graph, "source", "collector")


def worst_flow(n, k, d, stored, sent):
    """k nodes fail in turn, and each newcomer is helped by all the earlier ones."""
    flows = FlowGraph(n, stored)
    for _ in range(k):
        flows.replace(flows.alive[0], flows.alive[-d:], sent)
    return flows.flow_to(flows.alive[-k:])


@given(SHAPES, st.fractions(Fraction(1, 20), 2, max_denominator=60))
def test_the_threshold_is_the_least_storage_that_lets_the_file_through(shape, traffic):
    n, k, d = shape
    if (stored := threshold(k, d, traffic)) is None:
        assert worst_flow(n, k, d, 1000, traffic / d) < 1
    else:
        assert worst_flow(n, k, d, stored, traffic / d) == 1
        assert worst_flow(n, k, d, stored * Fraction(999, 1000), traffic / d) < 1


@given(SHAPES, st.randoms(use_true_random=False))
def test_no_history_cuts_a_code_below_its_floors_even_with_fewer_helpers(shape, rng):
    n, k, d = shape
    code = Code(n, k, d, rng.randrange(k))
    assert threshold(k, d, Fraction(d, code.blocks)) == Fraction(code.rows, code.blocks)
    flows = FlowGraph(n, code.rows)
    for _ in range(8):
        count, sent = code.repair_with(rng.randint(k, n - 1))
        failed, *helpers = rng.sample(flows.alive, count + 1)
        flows.replace(failed, helpers, sent)
    for size, floor in enumerate(code.floors, 1):
        assert flows.flow_to(flows.alive[-size:]) >= floor
        assert flows.flow_to(rng.sample(flows.alive, size)) >= floor


@pytest.mark.parametrize(
    ("shape", "name", "share"),
    [((4, 2, 3), "msr", "3/4"), ((14, 7, 13), "MSR", "13/49"), ((14, 7, 13), "mbr", "26/140")],
)
def test_the_thesis_s_repair_traffic(shape, name, share):
    code = Code.named(*shape, name)
    assert Fraction(code.d, code.blocks) == Fraction(share)
    assert code.repair_with(code.d) == (code.d, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((4, 3, 2, "msr"), "k ≤ d"),
        ((4, 2, 4, "msr"), "d < n"),
        ((4, 2, 3, "2"), "from 0 to 1"),
        ((4, 2, 3, "rs"), "msr, mbr"),
        ((30, 10, 29, "msr"), "sets of holders"),
    ],
)
def test_a_code_that_cannot_be_is_explained(words, message):
    with pytest.raises(InputError, match=message):
        Code.named(*words)


def rank_of(code, fragments):
    return len(GF65536.eliminate(as_matrix(code, fragments).copy(), code.blocks))


@given(SHAPES, st.randoms(use_true_random=False), st.booleans())
def test_the_check_agrees_with_ranking_every_set(shape, rng, only_with_first):
    code = Code(*shape, rng.randrange(shape[1]))
    # So few values that sets often fall short.
    symbols = range(code.rows * code.blocks)
    fragments = [bytes(b for _ in symbols for b in (rng.randrange(4), 0)) for _ in range(code.n)]
    expected = all(
        rank_of(code, [fragments[at] for at in chosen]) >= floor
        for size, floor in enumerate(code.floors, 1)
        for chosen in combinations(range(code.n), size)
        if chosen[0] == 0 or not only_with_first
    )
    assert all(check_sets(code, fragments, only_with_first=only_with_first)) == expected


def test_the_check_sees_a_small_set_decay_while_every_k_still_decode():
    code = Code.named(5, 3, 4, "mbr")
    fragments = draw_fragments(code, Random(1))
    rows = split(fragments[0], code.rows)
    fragments[0] = b"".join([*rows[:-1], rows[0]])
    assert all(rank_of(code, each) == code.blocks for each in combinations(fragments, 3))
    assert not all(check_sets(code, fragments, only_with_first=True))


@given(st.randoms(use_true_random=False))
def test_fingerprints_combine_as_the_blocks_do_and_show_any_one_flipped_bit(rng):
    stripes = [[rng.randbytes(64) for _ in range(3)] for _ in range(2)]
    mixing = Random(rng.random()).randbytes(2 * 3)

    def prints(of):
        found = Fingerprints(7, len(of[0]), 64)
        for index, rows in enumerate(of):
            found.add(index, rows)
        return found.result()

    mixed = [combine(mixing, blocks) for blocks in stripes]
    assert prints(mixed) == combine(mixing, prints(stripes))
    flipped = (int.from_bytes(mixed[1][0]) ^ 1 << rng.randrange(512)).to_bytes(64)
    assert prints([mixed[0], [flipped]]) != prints(mixed)


@given(SHAPES, st.integers(0, 2**40))
def test_stripes_fit_the_file_with_little_padding(shape, size):
    code = Code(*shape, 0)
    stripes, block_bytes = stripe_shape(code, size)
    spare = stripes * (code.blocks * block_bytes - TAG_BYTES) - size
    assert 0 <= spare <= max(size / 1000, 32 * code.blocks)
