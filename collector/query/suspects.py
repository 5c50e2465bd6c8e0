"""Weighs what the nodes say of one another. Any accuser may be the liar, so nothing is certain."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from anyk.common.wire.audits import Charge, Suspicion
from anyk.common.wire.requests import Description
from anyk.common.words import named

_AUDITS = Charge.FALSE_PROOF, Charge.NO_SHARE
# A parent in the tree may have been given what it passed on.
_PASSED_ON = Charge.FALSE_ROWS, Charge.FALSE_REPORT, Charge.NO_PROGRESS
_DEEDS: dict[int, str] = {
    Charge.FALSE_PROOF: "gave a false proof of its share of {packet}",
    Charge.NO_SHARE: "could not show its share of {packet}, which it claims to hold",
    Charge.FALSE_ROWS: "made or passed on a false combination of {packet}",
    Charge.FALSE_REPORT: "made or passed on a false count of the holders of {packet}",
    Charge.NO_PROGRESS: "or a node beyond it kept packets from spreading",
    Charge.FALSE_PACKET: "sent a packet that its source had not signed",
    Charge.TERM: "announced the implausible election term {number:,}",
    Charge.GENERATION: "announced the implausible generation {number:,}",
    Charge.RANGE: "announced the implausible packet number {number:,}",
    Charge.COUNT: "announced the implausible count {number:,}",
}

Answers = Mapping[str, Description]


@dataclass(frozen=True)
class Suspect:
    """A node that others have seen lie, by their own word."""

    id: str
    accusers: list[str]
    # A sentence for each kind of lie.
    evidence: list[str]
    # Whether what it claims to hold still counts towards `can_lose`.
    is_counted: bool


def find_suspects(earlier: Answers, later: Answers) -> list[Suspect]:
    """Those with the most accusers first. One accuser alone discounts at most one holder."""
    by_node: dict[str, dict[int, dict[str, Suspicion]]] = defaultdict(lambda: defaultdict(dict))
    auditors: dict[str, set[str]] = defaultdict(set)
    first_accused: dict[str, str] = {}
    for accuser, each in _standing(earlier, later):
        by_node[each.node][each.charge][accuser] = each
        if each.charge in _AUDITS:
            auditors[each.node].add(accuser)
            first_accused.setdefault(accuser, each.node)
    discounted = {node for node, its in auditors.items() if len(its) > 1} | {
        *first_accused.values()
    }
    found = [
        Suspect(
            node,
            list(dict.fromkeys(accuser for said in charges.values() for accuser in said)),
            list(map(_sentence, charges.values())),
            node not in discounted,
        )
        for node, charges in by_node.items()
    ]
    return sorted(found, key=lambda each: -len(each.accusers))


def _standing(earlier: Answers, later: Answers) -> Iterator[tuple[str, Suspicion]]:
    said = [(accuser, each) for accuser, answer in later.items() for each in answer.suspicions]
    said = [(accuser, each) for accuser, each in said if each.charge in _DEEDS]
    accusing = {(accuser, each.charge) for accuser, each in said}
    # Each chain of parents that passed something on ends at the one that blames nobody.
    ends = {each.charge for _, each in said if (each.node, each.charge) not in accusing}
    for accuser, each in said:
        if each.charge in _AUDITS:
            # An honest node may lack a packet, but then it says so.
            stands = all(_claims(answers.get(each.node), each) for answers in (earlier, later))
        else:
            is_link = each.charge in _PASSED_ON and (each.node, each.charge) in accusing
            stands = not (is_link and each.charge in ends)
        if stands and each.node != accuser:
            yield accuser, each


def _claims(answer: Description | None, suspicion: Suspicion) -> bool:
    if not (answer and answer.holdings and suspicion.subject):
        return False
    name = suspicion.subject.name
    return any(
        # Under a contested number it may hold the namesake.
        not name.numbers - (each.levels[name.level] - each.contested)
        or (suspicion.charge == Charge.FALSE_PROOF and name.numbers & each.levels[name.level])
        for each in answer.holdings.series
        if each.series == name.series
    )


def _sentence(by_accuser: dict[str, Suspicion]) -> str:
    first, packet = next(iter(by_accuser.values())), "a packet"
    if subject := first.subject:
        name = subject.name
        packet = f"{'segment' if name.level else 'packet'} {name.sequence} of source {name.source}"
    deed = _DEEDS[first.charge].format(packet=packet, number=first.number)
    says = "says" if len(by_accuser) == 1 else "say"
    return f"{named('Node', list(by_accuser))} {says} that it {deed}."
