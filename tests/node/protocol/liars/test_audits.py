"""Audits, and what follows from them: suspects, `can_lose`, alarms and floods."""

import pytest
from msgspec.structs import replace

from anyk.collector.query.suspects import find_suspects
from anyk.common.config.amendment import Amendment
from anyk.common.errors import AnykError
from anyk.common.impairments import Impairments, LinkModel
from anyk.common.storage.holdings import SETTLEMENTS
from anyk.common.wire.audits import Challenge, Charge, Proof, Share, Subject
from anyk.common.wire.requests import (
    Amend,
    Compact,
    Compacting,
    Describe,
    Description,
    Done,
    Impair,
)
from anyk.deploy.layout.topology import grid, ring
from anyk.node.protocol.audit.canvass import Canvass
from anyk.node.protocol.audit.flood import Flood
from anyk.node.protocol.query.relay import Answer
from anyk.node.protocol.schemes.slices.dealing import Deal
from anyk.node.protocol.schemes.slices.labels import Heading
from anyk.node.protocol.spread.tree import Place
from support.false_words import revoke, say
from support.simulated import Sim

N, M = 12, 6


def mesh(**choices):
    sim = Sim(grid(4, 3), **{"any": M, "epoch_s": 1, "lost_after_s": 5} | choices)
    sim.send()
    return sim


def lie(sim, node, kind):
    sim.call(node, Impair(Impairments(lie=kind)), Description)
    sim.world.run_for(2)
    sim.until(sim.world.is_linked)


def tree(sim, node):
    return sim.machines[node].node.scheme.stand_in.tree


def elect(sim, node):
    sim.call(node, Describe(), Description)
    tree(sim, node).start_election(0.5)
    sim.world.wake(sim.machines[node], sim.world.now)
    sim.world.run_for(2)


def send_until(sim, condition, sources=None, rounds=60):
    for _ in range(rounds):
        sim.send(sources)
        sim.world.run_for(1)
        if condition():
            return
    raise AssertionError("the condition never held")


def suspects(sim):
    return {each.id: each for each in sim.margin().suspects}


def settled(sim, source):
    return [each for _, each in SETTLEMENTS.items(sim.machines[source].disk, print)]


def assert_any_m_decode(sim, nodes):
    for some in (nodes[:M], nodes[-M:]):
        assert sim.from_disks(some, with_originals=False)[0] == sim.sent


def test_an_honest_mesh_is_audited_and_nobody_is_suspected():
    sim = mesh()
    send_until(sim, lambda: sim.total("audits") > 20)
    assert not suspects(sim)
    assert sim.margin().can_lose == N - M
    assert sim.total("packets_flooded") == 0


@pytest.mark.parametrize(("kind", "words"), [("hold", "false proof"), ("deny", "could not show")])
def test_a_holder_that_cannot_prove_its_share_stops_counting(kind, words):
    sim = mesh()
    lie(sim, "6", kind)
    sim.send()
    send_until(sim, lambda: suspects(sim))
    (suspect,) = (each for each in suspects(sim).values() if not each.is_counted)
    assert suspect.id == "6"
    assert words in suspect.evidence[0]
    assert sim.margin().can_lose == N - M - 1
    assert "6" in sim.margin().remedy


def test_a_holder_counts_again_once_it_proves_its_share():
    sim = mesh()
    lie(sim, "6", "hold")
    send_until(sim, lambda: suspects(sim))
    sim.renew(["6"])
    sim.until(lambda: sim.margin().can_lose == N - M, step_s=5)
    assert not suspects(sim)


def test_a_node_that_lacks_packets_and_says_so_is_no_suspect():
    sim = mesh()
    sim.machines["6"].node.scheme.shelf.retention.make_room = lambda *_, **__: False

    def is_noted():
        found = (each.node.host.suspicions.all for each in sim.machines.values())
        return any(each.charge == Charge.NO_SHARE for its in found for each in its)

    send_until(sim, is_noted, sim.others(["6"]))
    assert not suspects(sim)
    assert sim.total("floods_begun") == 0


def test_one_accuser_takes_at_most_one_holder_from_the_count():
    sim = mesh()
    block = sim.blocks("2")[0]
    for victim in sim.others(["1"]):
        subject = Subject.of(block.generation, block.packets[0])
        sim.machines["1"].node.host.suspicions.note(victim, Charge.FALSE_PROOF, subject)
    assert sim.margin().can_lose == N - M - 1
    assert all(each.evidence[0].startswith("Node 1 says") for each in suspects(sim).values())


def test_a_relay_cannot_answer_in_another_nodes_name():
    sim = mesh()
    block = sim.blocks("2")[0]
    challenge = Challenge(bytes(12), (Subject.of(block.generation, block.packets[0]),))
    proof, key = sim.call("2", challenge, Proof), sim.world.mesh_key
    assert proof.answers(challenge, "2", key)
    assert not proof.answers(challenge, "3", key)
    assert not proof.answers(replace(challenge, nonce=b"1" * 12), "2", key)
    assert not replace(proof, shares=((),)).answers(challenge, "2", key)


def test_a_lying_root_is_noticed_and_named_and_its_false_rows_are_replaced():
    sim = mesh()
    lie(sim, "6", "root")
    honest = sim.others(["6"])
    send_until(sim, lambda: sim.total("rows_corrected"), honest)
    sim.world.run_for(20)
    assert "6" in suspects(sim)
    assert all(each.is_counted for each in suspects(sim).values())
    sim.send(honest)
    sim.sent = sim.from_disks(honest)[0] & sim.sent
    assert {source for source, _ in sim.sent} >= set(honest)
    sim.world.run_for(600)
    assert_any_m_decode(sim, honest)


def test_without_the_alarm_those_false_rows_stay(monkeypatch):
    monkeypatch.setattr(Flood, "raise_alarm", lambda *_: None)
    with pytest.raises(AssertionError):
        test_a_lying_root_is_noticed_and_named_and_its_false_rows_are_replaced()


def test_a_root_that_swallows_packets_is_noticed():
    sim = mesh()
    lie(sim, "6", "swallow")
    elect(sim, "6")
    honest = sim.others(["6"])
    send_until(sim, lambda: sim.total("reports_false"), honest)
    sim.world.run_for(600)
    assert_any_m_decode(sim, honest)


@pytest.mark.parametrize("scheme", ["slices", "dec", "mix"])
@pytest.mark.parametrize("kind", ["stall", "packets"])
def test_spreading_goes_on_past_a_relay_that_blocks_it(scheme, kind):
    sim = mesh(scheme=scheme)
    lie(sim, "6", kind)
    elect(sim, "6")
    began_at, honest = sim.world.now, sim.others(["6"])
    sim.send(honest)
    assert sim.world.now - began_at < 6 * 5 + 90
    assert_any_m_decode(sim, honest)


def test_a_revocation_ends_the_flooding():
    sim = mesh()
    lie(sim, "6", "stall")
    sim.send(["1"])
    sim.send(["1"])
    assert sim.call("1", Describe(), Description).floods_for_s
    revoke(sim, "6", via="12")
    assert not sim.call("1", Describe(), Description).floods_for_s


def test_too_few_nodes_is_no_reason_to_keep_flooding():
    sim = mesh()
    sim.stop(sim.others(["1", "2", "5"]))
    sim.send(["1"], wait=False)
    sim.world.run_for(3000)
    assert sim.source("1").readings_pending
    assert sim.total("floods_begun") == 0
    assert 0 < sim.total("packets_flooded") < 12


def compact_past_a_swallower(sim):
    for _ in range(4):
        sim.send(["1"])
    lie(sim, "6", "swallow")
    elect(sim, "6")
    sim.send(["1"])
    sim.call("1", Compact(1, "segments"), Compacting)
    sim.until(lambda: settled(sim, "1"))
    return sum(any(n.level for b in sim.blocks(node) for n in b.packets) for node in sim.members)


def test_a_segment_is_settled_only_on_its_holders_proofs():
    assert compact_past_a_swallower(mesh()) > M


def test_on_the_trees_word_it_would_be_settled_on_too_few(monkeypatch):
    monkeypatch.setattr(Canvass, "is_sure", True)
    monkeypatch.setattr(Flood, "raise_alarm", lambda *_: None)
    assert compact_past_a_swallower(mesh()) < M


def test_a_canvass_goes_round_a_relay_that_drops_proofs():
    sim = Sim(ring(8), any=6, epoch_s=1)
    for _ in range(4):
        sim.send(["1"])
    host = sim.machines["2"].node.host
    send = host.send
    host.send = lambda to, message: None if isinstance(message, Answer) else send(to, message)
    sim.call("1", Compact(1, "segments"), Compacting)
    sim.until(lambda: settled(sim, "1"), patience_s=20)
    assert sim.total("packets_flooded") == 0


@pytest.mark.parametrize("forgery", ["a segment", "another code", "too thin"])
def test_unchecked_rows_are_taken_for_no_segment_and_no_packet_that_is_held(forgery):
    sim = mesh()
    elect(sim, "6")
    leaf = next(n for n in tree(sim, "6").children if not tree(sim, n).children)
    before, scheme = sim.blocks(leaf), sim.machines["6"].node.scheme
    block = before[0]
    name, count = block.packets[0], M - 1
    if forgery == "too thin":
        name, count = replace(name, sequence=1), 200
    if forgery == "a segment":
        name, count = replace(name, version=2**60 + 1), M
    heading = Heading(name, block.generation, sim.machines[name.source].profile.certificate)
    labels = scheme._labels.write([heading], 0, [leaf])
    demand = scheme.subtrees.of_children[leaf].digest
    say(sim, "6", Deal(1, count, 0, labels, [8], demand, [bytes(8)], False, False), to=[leaf])
    assert sim.blocks(leaf) == before
    sim.send()
    assert_any_m_decode(sim, list(sim.members))


@pytest.mark.parametrize("scheme", ["slices", "mix"])
@pytest.mark.parametrize("term", [2**62, 2**30])
def test_no_term_stops_elections(scheme, term):
    sim = mesh(scheme=scheme, compact_after_s=None)
    say(sim, "6", Place((term, 2**62), 0, None))
    assert ("6" in suspects(sim)) == (term == 2**62)
    sim.stop(["6"])
    sim.send(sim.others(["6"]))
    assert sim.total("packets_flooded") == 0
    assert_any_m_decode(sim, sim.others(["6"]))


def test_remove_does_not_lean_on_a_liars_claim():
    sim = Sim(grid(3, 2), any=4, epoch_s=1, source_count=1)
    source = sim.sources[0]
    liar, leaver = [n for n in "135264" if n != source][:2]
    lie(sim, liar, "hold")
    for machine in sim.machines.values():
        machine.node._defences.auditor._challenger.below = lambda stop: stop - 1
    sim.send(readings=1)
    sim.wipe([source])
    assert sim.margin().can_lose == 1
    with pytest.raises(AnykError, match="would not decode"):
        sim.retire(leaver)
    assert sim.from_disks(sim.others([source, liar]))[0] == sim.sent


def test_the_chain_of_parents_that_passed_on_false_rows_ends_at_one_suspect():
    sim = mesh()
    for accuser, accused in ("12", "23", "43"):
        sim.machines[accuser].node.host.suspicions.note(accused, Charge.FALSE_ROWS)
    answers = {node: sim.call(node, Describe(), Description) for node in sim.members}
    (suspect,) = find_suspects(answers, answers)
    assert (suspect.id, suspect.accusers, suspect.is_counted) == ("3", ["2", "4"], True)


@pytest.mark.parametrize("scheme", ["slices", "dec"])
def test_one_spare_node_is_enough_to_decode_past_a_liar(scheme):
    sim = Sim(grid(3, 2), any=3, scheme=scheme)
    lie(sim, "2", "hold")
    sim.send()
    found, report = sim.from_disks("1234", with_originals=False)
    assert found == sim.sent
    assert list(report.liars) == ["2"]


@pytest.mark.parametrize("shares", [None, (Share(),)])
def test_an_empty_proof_clears_nobody(shares):
    sim = mesh()
    lie(sim, "6", "hold")
    send_until(sim, lambda: sim.margin().can_lose < N - M)
    node = sim.machines["6"].node

    def answer(query):
        if not isinstance(reply := node.answer(query), Proof):
            return reply
        blank = replace(reply, shares=shares and (shares,) * len(query.subjects))
        return blank.signed(node.host.profile.identity, query)

    node._relay._answer = answer
    assert [sim.margin().can_lose for _ in range(3)] == [N - M - 1] * 3


def test_a_suspect_is_asked_again_over_another_way():
    sim = mesh()
    auditor = sim.machines["1"].node._defences.auditor
    auditor._judge(("2", "3"), {Charge.FALSE_PROOF: [], Charge.NO_SHARE: auditor._older_packets(1)})
    assert "3" in auditor._suspects
    sim.stop(["2"])
    sim.world.run_for(90)
    sim.until(lambda: not suspects(sim), patience_s=60, step_s=5)


def test_a_mesh_that_is_only_slow_does_not_flood():
    sim = Sim(grid(3, 2), links=LinkModel(0.005, bytes_per_s=300))
    for _ in range(8):
        sim.send(readings=1, size=400, wait=False)
        sim.world.run_for(5)
    sim.until(lambda: not any(sim.source(n).readings_pending for n in sim.sources), 3000, 5)
    assert sim.total("packets_flooded") == 0


def test_a_long_wait_at_the_root_is_no_reason_to_flood():
    sim = Sim(grid(3, 2), options={"gather_s": 300})
    for _ in range(20):
        sim.send(wait=False)
        sim.world.run_for(30)
    assert sim.total("packets_spread")
    assert sim.total("packets_flooded") == 0


def test_an_outage_does_not_slow_the_answer_to_a_later_liar():
    sim = mesh()
    away = sim.others(["1", "2", "5"])
    sim.stop(away)
    sim.send(["1"], wait=False)
    sim.world.run_for(1400)
    sim.start(away)
    sim.send(["1"])
    assert sim.total("floods_begun") == 0
    lie(sim, "6", "stall")
    elect(sim, "6")
    began_at = sim.world.now
    sim.send(["1"])
    assert sim.world.now - began_at < 6 * 5 + 90


def test_rows_of_an_earlier_scheme_are_no_false_proof():
    sim = mesh(scheme="dec")
    amended = sim.config.mesh.model_copy(update={"scheme": "slices", "amendment": 1})
    sim.call("1", Amend(Amendment.issue(sim.operator, amended)), Done)
    sim.record(amended)
    sim.world.run_for(5)
    send_until(sim, lambda: sim.total("audits") > 20)
    assert sim.total("audits_failed") == 0
