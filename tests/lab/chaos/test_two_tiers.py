from random import Random

import pytest
from msgspec.structs import replace

from anyk.common.codes import segments
from anyk.common.data import slices
from anyk.common.data.packets import PacketId, segment_version
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block, Slicing
from anyk.common.gf import GF256
from anyk.common.storage.holdings import Holding
from anyk.lab.chaos.checkers.contents import determined_but_for_chance
from anyk.lab.chaos.run import run_chaos
from anyk.node.protocol.compaction import compactor
from anyk.node.protocol.compaction.segment_outbox import SegmentOutbox
from anyk.node.protocol.repair.healing.roll_call import Tally
from anyk.node.protocol.repair.healing.service import Healing
from anyk.node.protocol.schemes.slices.dealing import Dealer
from anyk.node.protocol.store.row_store import RowStore

# Each of these once found a bug.
HARD = [2, 33, 35, 119, 255, 318, 335, 535, 741, 791, 892, 1080, 1194, 1247, 1403, 1860]
HARD_WITH_HEALING = [26, 78, 122, 129, 151, 177, 210, 229, 306, 434, 499, 583, 601, 831, 947]
HARD_WITH_HEALING += [287, 1091, 1430, 1509, 1543, 1557, 1658, 1735, 1856, 1975, 2482, 2649, 3015]
HARD_WITH_HEALING += [3065, 3198, 3315, 3947, 5002, 5786, 7218, 7566, 7931, 8047, 9025, 9354]
HARD_WITH_HEALING += [1613, 1807, 2086, 2303, 3678, 3983, 4507]


@pytest.mark.parametrize("seed", HARD)
def test_every_promise_holds(seed):
    assert run_chaos(seed, may_heal=False)["failure"] is None


@pytest.mark.parametrize("seed", HARD_WITH_HEALING)
def test_every_promise_holds_with_healing(seed):
    assert run_chaos(seed)["failure"] is None


@pytest.mark.parametrize(("seed", "scheme"), [(1, "dec"), (10, "slices"), (11, "mix")])
def test_runs_reach_segments_of_both_levels(seed, scheme):
    result = run_chaos(seed, may_heal=False)
    assert (result["scheme"], result["failure"]) == (scheme, None)
    assert all(result["segments"].values())
    assert result["drops_for_segments"]


def assert_caught(evidence, seeds=range(9, 40)):
    failures = (
        run_chaos(seed, "slices", kind="service", may_heal=False)["failure"] for seed in seeds
    )
    assert any(evidence in failure for failure in filter(None, failures))


@pytest.mark.slow
def test_it_catches_a_false_slice(monkeypatch):
    sliced = Block.sliced

    def with_another_seed(generation, field, slicing, parts):
        return sliced(generation, field, replace(slicing, seed=slices.seed_of(b"", "")), parts)

    monkeypatch.setattr(Block, "sliced", with_another_seed)
    assert_caught("stored a false row")


@pytest.mark.slow
def test_it_catches_a_drop_on_the_word_of_a_settlement_alone(monkeypatch):
    monkeypatch.setattr(Holding, "obsolete", Holding.superseded)
    assert_caught("though it holds no segment with its readings")


@pytest.mark.slow
def test_it_catches_a_settlement_before_the_segment_is_spread(monkeypatch):
    add = SegmentOutbox.add

    def settle_at_once(self, segment, first_generation):
        add(self, segment, first_generation)
        self._settlements.issue(segment.id, first_generation)

    monkeypatch.setattr(SegmentOutbox, "add", settle_at_once)
    assert_caught("disks had synced its segment")


@pytest.mark.slow
def test_it_catches_a_segment_that_lacks_a_reading(monkeypatch):
    compress = segments.compress
    monkeypatch.setattr(segments, "compress", lambda samples: compress(samples[: len(samples) - 1]))
    assert_caught("though no segment has its readings")


@pytest.mark.slow
def test_it_catches_a_summary_that_hides_readings(monkeypatch):
    summarize = compactor.summarize
    monkeypatch.setattr(
        compactor, "summarize", lambda samples, *rest: summarize(samples[:1], *rest)
    )
    assert_caught("differ under")


@pytest.mark.slow
def test_it_catches_a_node_that_confirms_slices_it_did_not_store(monkeypatch):
    monkeypatch.setattr(Dealer, "_store", lambda *_: True)
    assert_caught("spread means it outlives its source")


@pytest.mark.slow
def test_it_catches_trimming_on_a_node_s_own_word(monkeypatch):
    add = Tally.add

    def keeping_its_own_shares(self, other):
        own = self.shares
        add(self, other)
        self.shares = self.shares if own is None else own

    monkeypatch.setattr(Tally, "add", keeping_its_own_shares)
    monkeypatch.setattr(Healing, "_is_true", lambda *_: True)
    failures = (run_chaos(seed)["failure"] or "" for seed in (138, 275))
    assert any("trimming keeps the margin" in failure for failure in failures)


@pytest.mark.slow
def test_it_catches_a_code_dropped_while_a_node_is_absent(monkeypatch):
    monkeypatch.setattr(Healing, "_is_whole", lambda *_: True)
    assert "dropped the only code" in run_chaos(29)["failure"]


def test_a_source_s_own_copies_do_not_hide_a_lack_of_rows(monkeypatch):
    """Each node claims its slices, and they are true, but they are all the same combination."""
    start = RowStore.__init__

    def with_one_seed(self, *arguments):
        start(self, *arguments)
        self.seed = 1

    monkeypatch.setattr(RowStore, "__init__", with_one_seed)
    assert_caught("can_lose is safe", [9])


def test_only_distinct_slices_of_one_level_combine():
    packet = PacketId("a", 1, 0, 0)
    segment = replace(packet, version=segment_version(1, 1))
    assert segment.numbers == packet.numbers == Ranges.of([0])

    def determined(*rows):
        blocks = [Block.sliced(1, GF256, Slicing(2, seed), {name: b""}) for name, seed in rows]
        return determined_but_for_chance(blocks, Random(1))

    assert determined((packet, 1), (packet, 2), (segment, 3)) == {packet}
    assert determined((packet, 1), (packet, 1)) == set()
    assert determined((packet, 1), (segment, 2)) == set()
