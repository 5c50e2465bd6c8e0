"""How many more nodes a mesh can lose in the worst case, and which data sets that number."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from anyk.collector.files.inventory import StoredFile
from anyk.collector.query.survey import Stretch, Survey
from anyk.collector.query.suspects import Suspect, find_suspects
from anyk.common.data.ranges import Ranges
from anyk.common.net.mesh import Mesh
from anyk.common.wire.requests import NO_ROOM_TO_HEAL, Description
from anyk.common.words import count, named

Answers = Mapping[str, Description]

# Being asked makes a node audit its suspects again, which takes this long.
_RECHECK_S = 1.0


@dataclass(frozen=True)
class Margin:
    """The least margin of one kind of data. Below zero, some of it is out of reach or lost."""

    # None if no number can be promised.
    can_lose: int | None
    # In a sentence each: the data that has this margin, and what would raise it.
    data: str
    remedy: str
    # The sources or the files that it concerns. Empty if it concerns all alike.
    names: list[str] = field(default_factory=list)
    # Nodes in reach that ought to hold that data, and do not.
    lacking: list[str] = field(default_factory=list)
    suspects: list[Suspect] = field(default_factory=list)


def survey_of(mesh: Mesh, answers: Answers) -> Survey:
    return Survey(mesh, {node: each.holdings for node, each in answers.items()})


def spread_stretches(mesh: Mesh, earlier: Answers, later: Answers) -> Iterator[Stretch]:
    """The packets that were spread by the `earlier` answers, with their holders by the `later`.

    Nodes do not answer at one instant. With a single round, a packet that its source has just
    called spread would seem to lack the nodes that answered a moment before. A packet whose source
    is out of reach counts as spread, since it may have been.
    """
    survey, known = survey_of(mesh, _believed(earlier, later)), survey_of(mesh, earlier).known()
    under_way = {}
    for node, answer in earlier.items():
        if state := answer.source:
            series, now = (node, state.incarnation), later.get(node, answer).source or state
            known[series] = max(known.get(series, 0), state.packets_sealed)
            sealed_since = Ranges.between(state.packets_sealed, now.packets_sealed)
            under_way[series] = state.pending_packets | sealed_since
    for series, stop in known.items():
        spread = Ranges.between(0, stop) - under_way.get(series, Ranges())
        yield from (each for each in survey.stretches(series, spread) if each.is_promised)


def _believed(earlier: Answers, later: Answers) -> Answers:
    """The later answers, in which a node that has failed its audits holds nothing."""
    believed = dict(later)
    for node in (each.id for each in find_suspects(earlier, later) if not each.is_counted):
        if holdings := later[node].holdings:
            believed[node] = replace(later[node], holdings=replace(holdings, series=[]))
    return believed


async def ask_twice(mesh: Mesh, ask: Callable[[], Awaitable[Answers]]) -> tuple[Answers, Margin]:
    """The nodes' answers, and the margin of the readings. One round does if nothing lacks."""
    earlier = await ask()
    if not (margin := readings_margin(mesh, earlier, earlier)).lacking:
        return earlier, margin
    if not all(each.is_counted for each in margin.suspects):
        await asyncio.sleep(_RECHECK_S)
    later = await ask()
    return later, readings_margin(mesh, earlier, later)


def readings_margin(mesh: Mesh, earlier: Answers, later: Answers) -> Margin:
    margin = _least_margin(mesh, earlier, later)
    margin.suspects.extend(
        each for each in find_suspects(earlier, later) if each.id in mesh.members
    )
    return margin


def _least_margin(mesh: Mesh, earlier: Answers, later: Answers) -> Margin:
    survey = survey_of(mesh, later)
    any_m = survey.any_now
    if not survey.lists_packets:
        data = "Each reading is on a random part of the nodes, so no number of losses is sure."
        return Margin(None, data, "")
    storage = survey.storage
    down = survey.absent_storage
    if (strangers := survey.strangers()) and survey.may_hide_a_quorum:
        data = f"Those in reach have never met {named('node', strangers)}, and may lack readings."
        remedy = f"Start {named('node', down)}. If they are gone, run `anyk write-off`."
        return Margin(-any_m, data, remedy)
    stretches = list(spread_stretches(mesh, earlier, later))
    least = min([len(storage) - any_m, *(each.margin for each in stretches)])
    if least == len(storage) - any_m:
        data = f"All spread readings are on all {count(len(storage), 'storage node')} in reach."
        if least < 0:
            data += f" Decoding takes {any_m}."
        if strangers:
            data += f" They have never met {named('node', strangers)}, and may not know of all."
        remedy = f"start {named('node', down)}" if down else "add a node with `anyk add`"
        return Margin(least, data, f"For a wider margin, {remedy}.")
    weakest = [each for each in stretches if each.margin == least]
    sources = list(dict.fromkeys(each.series[0] for each in weakest))
    everywhere = set.intersection(*(set(each.holders) for each in weakest))
    lacking = [node for node in storage if node not in everywhere]
    if old := [node for node in lacking if survey.nodes[node] is None]:
        data = f"{named('Node', old)} cannot say what is stored there, for lack of an upgrade."
        return Margin(least if least >= 0 else None, data, "Upgrade anyk there.", sources, lacking)
    packets = count(sum(each.packets.size for each in weakest), "packet")
    data = (
        f"Least safe: {packets} of {named('source', sources)}, on "
        f"{count(len(weakest[0].holders), 'node')} in reach; decoding takes {weakest[0].needed}."
    )
    remedy = _remedy(survey, later, weakest, lacking)
    if failed := [each.id for each in find_suspects(earlier, later) if not each.is_counted]:
        remedy = f"Look into {named('node', failed)}, whose shares do not count."
    return Margin(least, data, remedy, sources, lacking)


def _remedy(survey: Survey, answers: Answers, weakest: list[Stretch], lacking: list[str]) -> str:
    if weakest[0].margin < 0:
        down = survey.absent_storage
        first = f"Start {named('node', down)}. If they are gone, run" if down else "Run"
        return f"{first} `anyk repair`; then `anyk restore --archive`, or else `anyk write-off`."
    if all(each.is_released for each in weakest) and _all_released(survey, weakest, lacking):
        return "They are the oldest, and are being let go. Raise store_bytes or keep_for_s."
    if full := [node for node in lacking if (its := survey.nodes[node]) and its.is_full]:
        return f"Make room on {named('node', full)}: free space, or raise store_bytes."
    if lacking:
        return f"{named('Node', lacking)} will catch up in time, or now with `anyk repair`."
    if full := [node for node, answer in answers.items() if NO_ROOM_TO_HEAL in answer.problems]:
        return f"Make room on {named('node', full)}: free space, or raise store_bytes."
    return "The nodes are storing more of them. `anyk repair` does that at full speed."


def _all_released(survey: Survey, weakest: list[Stretch], lacking: list[str]) -> bool:
    series = {each.series for each in weakest}
    accounts = (survey.nodes[node] for node in lacking)
    return all(
        its and any(each.released and each.series in series for each in its.series)
        for its in accounts
    )


def files_margin(files: Iterable[StoredFile]) -> Margin:
    weakest = min(files, key=lambda each: each.margin, default=None)
    if weakest is None:
        return Margin(None, "No file is stored.", "")
    name, code = weakest.entry.name, weakest.entry.code
    lacking = [node for node in weakest.holders if node not in weakest.intact]
    if code.is_mesh_wide:
        nodes = count(len(weakest.intact), "node")
        data = f"File {name!r} is on {nodes} in reach, and takes {weakest.needed}."
        widening = "For a wider margin, start more nodes, or add one with `anyk add`."
    else:
        data = f"File {name!r} has {len(weakest.intact)} of its {code.n} fragments, "
        data += f"and takes {code.k}."
        widening = "Put it again with a larger --n, or without any, for the mesh's own margin."
    remedy = "Run `anyk repair`." if lacking else widening
    return Margin(weakest.margin, data, remedy, [name], lacking)


def any_now(mesh: Mesh, answers: Answers, margin: Margin) -> int | None:
    """How many of the nodes in reach return all spread readings. None if no number is sure to."""
    if margin.can_lose is None or margin.can_lose < 0:
        return None
    return len(survey_of(mesh, answers).storage) - margin.can_lose


def healing_as_json(mesh: Mesh, answers: Answers, margin: Margin) -> dict[str, Any]:
    """The `any_now` and `healing` of a status."""
    accounts = [each.holdings for each in answers.values() if each.holdings]
    held = sum(series.held_from(0).size for each in accounts for series in each.series)
    held += sum(each.files for each in answers.values())
    packets = sum(each.packets_to_heal for each in answers.values())
    files = sum(each.files_to_heal for each in answers.values())
    healing = {
        "any": min((each.any_now or each.any for each in answers.values()), default=None),
        "packets_left": packets,
        "files_left": files,
        "share_done": max(0.0, 1 - (packets + files) / max(1, held)),
    }
    is_at_work = packets or files
    return {"any_now": any_now(mesh, answers, margin), "healing": healing if is_at_work else None}


def as_json(readings: Margin, files: Margin) -> dict[str, Any]:
    """The `can_lose`, `least_margin` and `suspects` of a status."""
    kinds = {"readings": readings, "files": files}
    return {
        "can_lose": {kind: each.can_lose for kind, each in kinds.items()},
        "least_margin": {
            kind: {key: value for key, value in vars(each).items() if key != "suspects"}
            for kind, each in kinds.items()
        },
        "suspects": list(map(vars, readings.suspects)),
    }
