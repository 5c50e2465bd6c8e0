"""A member falsifies the roll calls that pass through it, and begins false ones."""

import pytest
from msgspec.structs import replace

from anyk.common.data.ranges import Ranges
from anyk.common.keys import Certificate, Identity
from anyk.common.storage.records import Size
from anyk.node.protocol.membership.sizing import Grown
from anyk.node.protocol.repair.healing.roll_call import (
    Counted,
    Motion,
    Poll,
    Polled,
    Question,
    Tally,
    Vote,
)
from anyk.node.protocol.repair.healing.voting import _statement
from support.false_words import revoke, say
from support.healing import WAIT_S, Healing

HALF, OTHER_HALF = ["1", "2", "5", "6", "9", "10"], ["3", "4", "7", "8", "11", "12"]
LIAR = "6"
HONEST = [node for node in HALF if node != LIAR]


def falsify(sim, change):
    """The liar passes on `change(question, tally)` for each tally, up and down."""
    node = sim.machines[LIAR].node
    host, roll_call = node.host, node.repair.healing._roll_call
    send, send_to_each = host.send, host.send_to_each

    def altered(message):
        has_tally = isinstance(message, Polled | Counted) and message.tally
        if has_tally and (wave := roll_call._answered.get(message.id)):
            return replace(message, tally=change(wave.question, message.tally))
        return message

    host.send = lambda to, message: send(to, altered(message))
    host.send_to_each = lambda to, message: send_to_each(to, altered(message))


def lead(sim, question, tally):
    """The liar begins a roll call, and gives out this result. Returns the true one."""
    host, heard, wave = sim.machines[LIAR].node.host, Tally(), sim.rng.getrandbits(60)
    handlers = dict(host.handlers)
    host.handlers[Polled] = lambda _, polled: polled.tally and heard.add(polled.tally)
    host.handlers[Poll] = lambda neighbor, poll: None
    say(sim, LIAR, Poll(wave, question))
    say(sim, LIAR, Counted(wave, tally(heard)))
    host.handlers.update(handlers)
    return heard


def healed():
    sim = Healing().fill()
    sim.keep_only(*HALF)
    sim.heal()
    return sim


def assert_still_healed(sim):
    sim.world.run_for(6 * WAIT_S)
    assert {sim.machines[node].node.describe().any_now for node in HONEST} == {2}
    assert sim.shares(HONEST) == {2}
    assert sim.from_disks("12", with_originals=False)[0] == sim.sent


def forged_votes(question, tally):
    """Copies of the true ones, and some by keys that the liar has made."""
    votes = []
    for number in range(12):
        key = Identity(bytes([number]) * 32)
        voter = Certificate.issue(key, f"x{number}", key.public_key)
        votes.append(Vote(voter, key.sign(_statement(question))))
    return replace(tally, storage_count=12, votes=tally.votes * 3 + votes)


@pytest.mark.parametrize(
    "change",
    [
        lambda _, tally: replace(tally, storage_count=12),
        lambda _, tally: replace(tally, full_count=1),
        lambda _, tally: replace(tally, survivors=None, full_count=None, storage_count=2**31),
        forged_votes,
    ],
)
def test_a_false_count_makes_no_survivor_keep_less(change):
    sim = healed()
    falsify(sim, change)
    assert_still_healed(sim)


def test_a_false_size_makes_no_survivor_keep_less():
    sim = healed()
    say(sim, LIAR, Grown(Size(5, 6, 2, None)))
    assert_still_healed(sim)


def test_votes_from_before_a_disaster_do_not_count():
    sim = Healing().fill()
    question = Question(0, None, motion=Motion([1]))
    votes = lead(sim, question, lambda heard: heard).votes
    assert len(votes) == 11
    sim.keep_only(*HALF)
    sim.heal()
    falsify(sim, lambda _, tally: replace(tally, storage_count=12, votes=votes))
    sim.world.run_for(2 * WAIT_S)
    lead(sim, question, lambda _: Tally(12, votes=votes))
    assert_still_healed(sim)


def test_shares_that_the_others_lack_are_not_trimmed():
    sim = healed()
    sim.start(OTHER_HALF)
    for node in OTHER_HALF:
        sim.machines[node].disk.capacity_bytes = 0
    sim.until(lambda: sim.machines["1"].node.describe().any_now == 4, step_s=5)
    own = sim.machines[LIAR].node.repair.healing._trimming.own_shares(4)
    shares = dict.fromkeys(own, Ranges.between(0, 6)) | own
    for _ in range(3):
        heard = lead(sim, Question(0, 4), lambda heard: replace(heard, shares=shares))
        motion = Question(0, 4, motion=Motion(heard.nonces, shares))
        assert len(lead(sim, motion, lambda heard: heard).votes) == len(HONEST)
        sim.world.run_for(WAIT_S)
    assert sim.shares(HONEST) == {2}


def test_one_voter_is_to_spare_unless_the_mesh_is_whole():
    sim = Healing(any=12, compact_after_s=0).fill()
    target = sim.machines["1"].node.repair.healing.target
    assert [target.with_spare(count) for count in (6, 12)] == [5, 12]


def test_survivors_put_no_motion_while_they_have_nothing_to_trim():
    sim = healed()
    sim.world.run_for(5 * WAIT_S)
    assert sim.total("motions_put") == 0 < sim.total("roll_calls_begun")


@pytest.mark.parametrize("lie", [Tally(2, 2, 12), Tally(12, 12, 10**6), Size(1, 17, 2, None)])
def test_healing_that_a_revoked_member_began_is_undone(lie):
    sim = Healing().fill()
    if isinstance(lie, Size):
        say(sim, LIAR, Grown(lie))
        lie = Tally(12, 12, 17)
    lead(sim, Question(0, None), lambda _: lie)
    sim.world.run_for(WAIT_S / 2)
    assert min(sim.shares(sim.others([LIAR]))) > 1
    revoke(sim, LIAR, via="1")
    sim.until(lambda: sim.shares(sim.others([LIAR])) == {1}, 10 * WAIT_S, step_s=5)
    assert sim.from_disks("1234", with_originals=False)[0] == sim.sent
