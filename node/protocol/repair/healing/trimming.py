"""Trimming: a node drops the combinations that it no longer needs."""

from functools import partial
from itertools import islice

from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import NOTHING, Ranges
from anyk.common.data.rows import Block
from anyk.common.storage.manifest import FileKey
from anyk.common.storage.records import ROWS
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.repair.healing.forms import (
    has_two_codes,
    is_preferred,
    is_thick,
    is_too_thick,
)
from anyk.node.protocol.repair.healing.roll_call import Shares
from anyk.node.protocol.repair.mesh_files.shares import FileShares
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.tasks import SerialTask, sleep
from anyk.node.protocol.store.row_store import RowStore

_RECORDS_PER_TURN = 256


class Trimming:
    """Invariant: it trims a packet only in a code of which, by the last roll call, every storage
    node in reach holds its share. It drops another code only if it still holds that one itself,
    and no storage node was absent, which might have only the other: codes do not combine.
    It trims mesh-wide files only while all those nodes hold their shares of the same ones.
    """

    def __init__(self, host: Host, rows: RowStore, account: Account, files: FileShares) -> None:
        self.task = SerialTask(host.timers, self._work)
        self._host = host
        self._rows = rows
        self._account = account
        self._files = files
        self._everywhere: Shares = {}
        self._files_due: list[FileKey] = []
        self._drops_codes = False
        host.links.on_down.append(lambda _: self.stop())

    def has_surplus(self, *, is_whole: bool = True) -> bool:
        """Whether there is something to trim where all the mesh is in reach, or where it is not."""
        return bool(self._files.surplus()) or any(
            is_too_thick(each, self._rows) or (is_whole and has_two_codes(each))
            for each in self._account.to_heal().values()
        )

    def own_shares(self, any_now: int) -> Shares:
        found: Shares = {}
        for holding in self._account.to_heal().values():
            for form, numbers in holding.forms.items():
                if is_thick(form, any_now):
                    key = holding.source, holding.incarnation, form.code
                    found[key] = found.get(key, NOTHING) | numbers - holding.contested
        return found

    def holds(self, shares: Shares, any_now: int) -> bool:
        """Whether it has all those, but for what has been compacted or has expired meanwhile."""
        own = self.own_shares(any_now)
        for key, numbers in shares.items():
            numbers -= own.get(key, NOTHING)
            if numbers and (holding := self._account.by_series.get(key[:2])):
                numbers -= holding.obsolete(key[2][0]) | Ranges.between(0, holding.expired)
            if numbers:
                return False
        return True

    def would_trim(self, everywhere: Shares, files_digest: int | None, *, is_whole: bool) -> bool:
        return bool(self._spare_files(files_digest)) or self._has_work(everywhere, is_whole)

    def begin(self, everywhere: Shares, files_digest: int | None, *, is_whole: bool) -> None:
        self._drops_codes = is_whole
        self._everywhere, self._files_due = everywhere, self._spare_files(files_digest)
        if self._files_due or self._has_work(everywhere, is_whole):
            self.task.within(0)

    def _spare_files(self, digest: int | None) -> list[FileKey]:
        files, any_now = self._files, self._rows.any_now
        if digest != files.digest_for(any_now):
            return []
        return sorted(set(files.surplus()) & set(files.thick_for(any_now)))

    def stop(self) -> None:
        self._everywhere, self._files_due = {}, []

    def _has_work(self, everywhere: Shares, drops_codes: bool) -> bool:
        for (source, incarnation, (level, count)), numbers in everywhere.items():
            holding = self._account.by_series.get((source, incarnation))
            for form, held in holding.forms.items() if holding else ():
                is_thicker = form.code == (level, count) and form.share > len(
                    self._rows.seeds_for(form.needed)
                )
                is_lesser = form.level == level and is_preferred(
                    count, form.code[1], level, self._rows
                )
                if (is_thicker or (is_lesser and drops_codes)) and held & numbers:
                    return True
        return False

    async def _work(self) -> None:
        host, rows, start = self._host, self._rows, 0
        while self._files_due:
            self._files.trim(self._files_due.pop())
            await sleep(host.timers)
        while self._everywhere and not self._account.is_counting:
            if not (keys := list(islice(ROWS.keys(host.store, (start,)), _RECORDS_PER_TURN))):
                return
            for generation in dict.fromkeys(key[0] for key in keys):
                codes: dict[PacketId, list[int]] = {}
                for block in rows.blocks(generation).values():
                    for name in block.packets:
                        if block.nodes_needed <= rows.any_now and self._is_everywhere(
                            name, block.slice_count
                        ):
                            codes.setdefault(name, []).append(block.slice_count)
                if self._drops_codes:
                    rows.prune([generation], partial(self._rest_of, codes))
                rows.trim(generation, self._is_everywhere)
            start = keys[-1][0] + 1
            await sleep(host.timers)

    def _is_everywhere(self, name: PacketId, slice_count: int) -> bool:
        key = name.source, name.incarnation, (name.level, slice_count)
        return key in self._everywhere and not name.numbers - self._everywhere[key]

    def _rest_of(self, codes: dict[PacketId, list[int]], block: Block) -> Block | None:
        def is_kept(name: PacketId) -> bool:
            others = codes.get(name, ())
            return not any(
                is_preferred(c, block.slice_count, name.level, self._rows) for c in others
            )

        return block.only(is_kept)
