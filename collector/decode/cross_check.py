"""Looks for packets that every node read so far has missed, because it was away or full.

Live sources can say whether anything of theirs is lacking. For the others, the remaining nodes are
asked for the names of those sources' latest packets, which is far less than their rows.
"""

import asyncio
import contextlib

from anyk.collector.decode.report import Report
from anyk.collector.query.holders import Holder, Holders
from anyk.common.errors import AnykError
from anyk.common.storage.row_reader import Pages

# A node that has only just died would take many seconds to be known as dead.
_STRAGGLERS_S = 2.0


async def overlooked(
    holders: Holders, partly_read: list[Holder], report: Report, newest: int
) -> tuple[list[Holder], list[int]]:
    """The nodes not read at all, and the generations in which a lacking packet was seen."""
    others: list[Holder] = []
    with contextlib.suppress(TimeoutError):
        while (report.open_questions() or report.survey.strangers()) and (
            found := await asyncio.wait_for(holders.find(2**31), _STRAGGLERS_S)
        ):
            others += found
            for holder in found:
                report.note_holder(holder)
                # What a source has sealed since the reading began is not missing.
                if not holder.pending and holder.newest_generation <= newest:
                    report.note_source(holder)
    sought = report.open_questions()
    news = await asyncio.gather(
        *(_news(each, sought, report) for each in partly_read + others if sought)
    )
    return others, sorted(set().union(*news))


async def _news(holder: Holder, sought: dict[str, int], report: Report) -> set[int]:
    generations: set[int] = set()
    with contextlib.suppress(AnykError):
        selection, start = report.selection_for_nodes, min(sought.values())
        async for seen in Pages(lambda at: holder.sightings(at, sought, selection), start):
            report.note_skipped(seen.skipped)
            for generation, name in seen.packets:
                if report.is_selected(name) and not report.has_packet(name):
                    generations.add(generation)
                    report.note_sighting(generation, name)
    return generations
