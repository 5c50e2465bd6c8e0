import json
import os
import subprocess

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from anyk.cli.commands.sim import chaos
from anyk.common.data.rows import Block
from anyk.lab.chaos.run import run_chaos
from anyk.lab.sim.machine import Machine
from anyk.node.protocol.gossip.handovers import Account
from anyk.node.protocol.schemes import BUILT_IN
from anyk.node.protocol.spread.multicast import EchoMulticast
from anyk.node.protocol.spread.outbox import Outbox
from anyk.node.protocol.store.row_store import RowStore
from support.live import ANYK

# Each of these once found a bug.
HARD = [(56, "dec-unicast"), (442, "dec-unicast"), (473, "dec"), (507, "dec"), (139, "mix")]
RUNS = [(seed, "dec" if seed % 2 else "slices") for seed in range(1, 21)] + [
    (4 * index + seed, scheme) for index, scheme in enumerate(BUILT_IN) for seed in range(21, 25)
]


@pytest.mark.parametrize(("seed", "scheme"), RUNS)
def test_every_promise_holds(seed, scheme):
    assert run_chaos(seed, scheme, kind="faults")["failure"] is None


@pytest.mark.parametrize(("seed", "scheme"), HARD)
def test_every_promise_holds_with_one_tier(seed, scheme):
    assert run_chaos(seed, scheme, kind="faults", one_tier=True)["failure"] is None


@pytest.mark.slow
def test_the_same_seed_gives_the_same_trace_in_any_process():
    def traces(hash_seed):
        command = [*ANYK, "sim", "chaos", "--seeds", "3..7", "--jobs", "1", "--json"]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": hash_seed})
        return [run["trace"] for run in json.loads(output)]

    first = traces("1")
    assert first == traces("2")
    assert len(set(first)) == 5


def first_failure(**options):
    runs = (run_chaos(seed, kind="faults", one_tier=True, **options) for seed in range(1, 40))
    failures = (run["failure"] for run in runs)
    return next(filter(None, failures), "no checker noticed")


@pytest.mark.slow
def test_it_catches_a_duplicate_folded_in_twice(monkeypatch):
    monkeypatch.setattr(RowStore, "_unseen", staticmethod(lambda packets, blocks: packets))
    monkeypatch.setattr(
        RowStore, "_assign_slots", staticmethod(lambda packets, blocks: {0: packets})
    )
    assert first_failure(scheme="dec-unicast").startswith("exact or absent")


@pytest.mark.slow
def test_it_catches_a_duplicate_that_leaves_no_mark_but_the_sum(monkeypatch):
    fold = Block.folded

    def fold_twice(self, packets, row_limit, rng):
        once = fold(self, packets, row_limit, rng)
        return replace(once, payloads=fold(once, packets, len(once.payloads), rng).payloads)

    monkeypatch.setattr(Block, "folded", fold_twice)
    assert "stored a false row" in first_failure(scheme="dec")


@pytest.mark.slow
def test_it_catches_an_acknowledgement_before_the_sync():
    class Hasty(Machine):
        def _begin_sync(self, effects):
            self._carry_out(effects)
            super()._begin_sync(effects._replace(frames=[], results=[]))

    assert first_failure(machine_type=Hasty).startswith("acknowledged means on disk")


@pytest.mark.slow
def test_it_catches_a_node_that_reports_a_packet_it_did_not_store(monkeypatch):
    monkeypatch.setattr(EchoMulticast, "_store", lambda self, wave, _: self._on_stored(wave, True))
    monkeypatch.setattr(EchoMulticast, "_end_if_done", once_each(EchoMulticast._end_if_done))
    assert first_failure(scheme="dec").startswith("spread means")


def once_each(end_if_done):
    return lambda self, wave: wave.offer.wave in self._active and end_if_done(self, wave)


@pytest.mark.slow
def test_it_catches_a_source_that_never_catches_up(monkeypatch):
    monkeypatch.setattr(Outbox, "_probe", lambda self: None)
    assert first_failure(scheme="dec").startswith("convergence")


@pytest.mark.parametrize("mistake", ["drops", "doubles"])
@pytest.mark.slow
def test_it_catches_gossip_that_guesses_what_a_broken_link_delivered(monkeypatch, mistake):
    settle = Account.settle

    def guess(self, count):
        doubtful, lost = list(self.unconfirmed), settle(self, count)
        return [] if mistake == "drops" else doubtful + lost

    monkeypatch.setattr(Account, "settle", guess)
    runs = (run_chaos(seed, "dec", kind="faults", one_tier=True) for seed in range(5, 400, 5))
    failures = (run["failure"] for run in runs)
    assert next(filter(None, failures), "no checker noticed").startswith("gossip conserves mass")


@pytest.mark.slow
def test_it_catches_a_frame_to_a_node_that_is_no_neighbour():
    class Loud(Machine):
        def _carry_out(self, effects):
            super()._carry_out(effects._replace(frames=[(self.profile.id, b"hello")]))

    assert first_failure(machine_type=Loud).startswith("neighbours only")


def test_a_failure_prints_the_command_that_replays_it(monkeypatch):
    monkeypatch.setattr(Machine, "_finish_sync", lambda self, effects: 1 / 0)
    result = CliRunner().invoke(chaos, ["--seeds", "7"], standalone_mode=False)
    assert result.return_value == 1
    assert "Replay it: anyk sim chaos --seeds 7" in result.stderr
