"""Moves what only one node holds to the others, so that the node can be retired."""

import asyncio
from collections import defaultdict
from contextlib import closing
from random import Random

from anyk.client.keeping import deliver
from anyk.client.repair import catch_up
from anyk.client.status import describe_all
from anyk.collector.collect import collect_from
from anyk.collector.files.margins import Answers, spread_stretches, survey_of
from anyk.collector.query.crawler import crawling
from anyk.collector.query.holders import Without
from anyk.collector.query.survey import Stretch
from anyk.common.data.ranges import Ranges
from anyk.common.data.rows import Block
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import Client
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.holdings import Series
from anyk.common.storage.pages import Listing, Page
from anyk.common.storage.row_reader import Pages
from anyk.common.wire.requests import Description, Fetch, Inventory, Mark, cloned
from anyk.common.words import count, some

_POLL_S = 1.0
# A node that has only just started needs a few seconds to link and to learn what it lacks.
_IDLE_ROUNDS = 6
# Stores that evict do not end on the very same packet. This share of the oldest may differ.
_EVICTION_SLACK = 0.05


async def hand_over(mesh: Mesh, node: str, on_progress: OnProgress, rng: Random) -> Answers | None:
    """Returns once the other nodes in reach can do without this one. It changes nothing there.

    If rows were copied as they are, it returns the answers from before, for `hand_over_since`.
    """
    answers = await describe_all(mesh)
    if old := [name for name, each in answers.items() if each.holdings is None]:
        raise AnykError(f"{some(old)} cannot say what is stored there; upgrade anyk there first")
    _refuse_clones(mesh, answers, but=node)
    if survey_of(mesh, answers).lists_packets:
        await _have_others_rebuild(mesh, node, on_progress, rng)
        await check_can_do_without(mesh, node, await describe_all(mesh))
        await _check_others_decode(mesh, node)
        return None
    if not mesh.members[node].storage:
        return None
    if node not in answers:
        raise AnykError(f"node {node} does not answer, and may hold rows that no other node has")
    await _copy_rows(mesh, node, answers, on_progress)
    return answers


async def hand_over_since(mesh: Mesh, node: str, before: Answers) -> None:
    """Copies the rows that arrived while the node's other affairs were wound up."""
    if node not in (answers := await describe_all(mesh)):
        raise AnykError(f"node {node} has ceased to answer")
    # A node that has restarted or gone may have lost what it was given.
    boots = {name: each.mark[0] for name, each in answers.items()}
    is_steady = all(boots.get(name) == each.mark[0] for name, each in before.items())
    await _copy_rows(mesh, node, answers, ignore_progress, before[node].mark if is_steady else None)


async def check_can_do_without(mesh: Mesh, node: str, earlier: Answers) -> None:
    """Raises AnykError if any spread packet that it may hold is on too few of the others."""
    later = await _others(mesh, node)
    _refuse_clones(mesh, later, but=node)
    if not survey_of(mesh, later).lists_packets:
        return
    if not later:
        raise AnykError("no other node answers; start them with `anyk up`")
    if node in earlier:
        stretches = list(spread_stretches(mesh, earlier, {**later, node: earlier[node]}))
        own = [each for each in stretches if node in each.holders]
        frail = [each for each in own if each.margin < 1]
        frail = [] if _is_only_the_oldest(frail, own, earlier[node]) else frail
        # Packets that were under way then may have counted on it since.
        judged: dict[Series, Ranges] = defaultdict(Ranges)
        for each in stretches:
            judged[each.series] |= each.packets
        for each in spread_stretches(mesh, later, await _others(mesh, node)):
            is_new = each.packets - judged[each.series] and not each.is_released
            frail += [each] if each.margin < 0 and is_new else []
    else:
        survey = survey_of(mesh, later)
        if survey.strangers() and survey.may_hide_a_quorum:
            raise AnykError(f"node {node} does not answer, and may hold readings that others need")
        frail = [each for each in spread_stretches(mesh, earlier, later) if each.margin < 0]
    if frail:
        packets = count(sum(each.packets.size for each in frail), "packet")
        sources = some(list(dict.fromkeys(each.series[0] for each in frail)))
        raise AnykError(
            f"without node {node}, {packets} from {sources} would be on too few nodes"
            f"{_obstacles(mesh, node, later)}"
        )


async def _check_others_decode(mesh: Mesh, node: str) -> None:
    """Decodes on trial where the holdings do not tell.

    Exactly M nodes fail by chance now and then, and one more may be a liar. Packets that are on too
    few nodes may still decode with this one's help, from its own copies if it is their source.
    Contested numbers stand for two packets, of which the holdings show one.
    """
    answers = await describe_all(mesh)
    survey, tight = survey_of(mesh, answers), defaultdict[Series, Ranges](Ranges)
    for each in spread_stretches(mesh, answers, answers):
        is_tight = each.margin in (1, 2) and node in each.holders and not each.is_released
        is_tight |= each.margin < 0 and each.series[0] == node
        if packets := each.packets if is_tight else each.packets & survey.contested(each.series):
            tight[each.series] |= packets

    async def lost(*, with_it: bool) -> dict[Series, Ranges]:
        async with crawling(mesh) as crawler:
            holders = crawler if with_it else Without(crawler, node)
            report = await collect_from(mesh, holders, lambda _: None, ask_all=True)
        found = {series: each - report.packets_of(series) for series, each in tight.items()}
        for loss in report.losses:
            if (series := (loss.source, loss.incarnation)) in tight:
                found[series] |= loss.packets & tight[series]
        return {series: each for series, each in found.items() if each}

    if not (tight and (without := await lost(with_it=False))):
        return
    anyway = await lost(with_it=True)
    if size := sum((each - anyway.get(series, Ranges())).size for series, each in without.items()):
        raise AnykError(
            f"without node {node}, {count(size, 'packet')} would not decode, since the others "
            "have no row to spare; add a node first, or keep them with `anyk collect --archive`"
        )


def _refuse_clones(mesh: Mesh, answers: Answers, but: str) -> None:
    """Either copy may answer for a holder, and one of them is about to be wiped."""
    problems = {problem for each in answers.values() for problem in each.problems}
    for name in mesh.members:
        if name != but and cloned(name) in problems:
            raise AnykError(cloned(name))


async def _others(mesh: Mesh, node: str) -> Answers:
    return {name: each for name, each in (await describe_all(mesh)).items() if name != node}


def _is_only_the_oldest(frail: list[Stretch], own: list[Stretch], leaver: Description) -> bool:
    evicts = leaver.evicted_through > 0 and all(each.is_released for each in frail)
    sizes = [sum(each.packets.size for each in stretches) for stretches in (frail, own)]
    return evicts and sizes[0] <= max(len({e.series for e in own}), _EVICTION_SLACK * sizes[1])


def _obstacles(mesh: Mesh, node: str, answers: Answers) -> str:
    down = [name for name in mesh.storage if name != node and name not in answers]
    full = [name for name, each in answers.items() if each.holdings and each.holdings.is_full]
    steps = [f"start {some(down)}"] * bool(down) + [f"make room on {some(full)}"] * bool(full)
    return f"; {' or '.join(steps)}" if steps else "; see `anyk status`"


async def _have_others_rebuild(mesh: Mesh, node: str, on_progress: OnProgress, rng: Random) -> None:
    """Until no other node lacks a packet that this one holds, or that no longer changes."""
    at_first: int | None = None

    async def look() -> tuple[int, list[str]]:
        nonlocal at_first
        answers = await describe_all(mesh)
        others = [name for name in survey_of(mesh, answers).storage if name != node]
        gaps = [
            (name, each.packets.size)
            for each in spread_stretches(mesh, earlier, answers)
            for name in others
            if name not in each.holders
            and (node in each.holders or node == each.series[0] or node not in answers)
        ]
        left = sum(size for _, size in gaps)
        at_first = max(at_first or 0, left)
        on_progress(at_first - left, at_first)
        return left, list(dict.fromkeys(name for name, _ in gaps))

    earlier, idle_rounds = await describe_all(mesh), 0
    if any(map((survey := survey_of(mesh, earlier)).contested, survey.known())):
        await catch_up(mesh, survey.storage, rng)
    left, lacking = await look()
    while left and idle_rounds < _IDLE_ROUNDS:
        repairing = asyncio.ensure_future(catch_up(mesh, lacking, rng))
        try:
            while not (await asyncio.wait([repairing], timeout=_POLL_S))[0]:
                await look()
            repairing.result()
        finally:
            repairing.cancel()
        before, (left, lacking) = left, await look()
        idle_rounds = 0 if left < before else idle_rounds + 1
        await asyncio.sleep(_POLL_S if idle_rounds and left else 0)


async def _copy_rows(
    mesh: Mesh, node: str, answers: Answers, on_progress: OnProgress, since: Mark | None = None
) -> None:
    """For schemes in which each node holds something else: its rows go, as they are, to another."""
    others = [name for name in survey_of(mesh, answers).storage if name != node]
    others.sort(key=lambda name: answers[name].store_bytes)
    newest = answers[node].newest_generation

    async def copy(client: Client, start: int, stop: int | None) -> None:
        async for page in Pages(lambda at: client.call(Fetch(at, stop), Page), (start, 0)):
            await _place(mesh, page.whole_blocks(), others)
            if page.next is None or (stop and page.next[0] >= stop):
                return
            on_progress(min(page.next[0], newest), newest)

    with closing(mesh.client(node)) as client:
        if since is None:
            await copy(client, 0, None)
        else:
            async for listing in Pages(lambda at: client.call(Inventory(at, since), Listing), 0):
                for generation, _, _ in listing.digests:
                    await copy(client, generation, generation + 1)


async def _place(mesh: Mesh, blocks: list[Block], candidates: list[str]) -> None:
    """Each block on one more node than before, or on all."""
    troubles, is_placed = [], False
    for candidate in candidates:
        if not blocks:
            return
        try:
            with closing(mesh.client(candidate)) as client:
                blocks, is_placed = await deliver(client, blocks), True
        except AnykError as error:
            troubles.append(str(error))
    if blocks and not is_placed:
        raise AnykError(f"no other node takes its rows: {troubles[0] if troubles else 'none runs'}")
