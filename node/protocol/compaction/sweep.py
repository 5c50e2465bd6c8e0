"""Drops the rows that settled segments replace."""

import math
from itertools import islice, takewhile

from anyk.common.data.packets import PacketId
from anyk.common.data.ranges import Ranges
from anyk.common.storage.holdings import Holding, Series
from anyk.common.storage.records import ROWS
from anyk.common.storage.store import Key
from anyk.node.protocol.placement.account import Account
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.store.row_store import RowStore

# Sources share records, so waiting for a few settlements saves writing each many times.
_SHARE_OF_PERIOD = 1 / 12
_RECORDS_PER_TURN = 256
_NEXT_TURN_S, _AFTER_START_S = 0.01, 1.0


class Sweep:
    """Invariant: a row goes only if this node holds a settled segment for each packet in it.

    The numbers alone do not show that, so the settlement must also have the packet's boot.
    It goes from the newest rows down, so that it seldom has to read the old ones.
    """

    def __init__(self, host: Host, rows: RowStore, account: Account) -> None:
        self._host = host
        self._rows = rows
        self._account = account
        self._wait_s = _SHARE_OF_PERIOD * (host.parameters.compact_after_s or 0)
        # The lowest generation of the sweep that is under way, and of the next.
        self._lowest: int | None = None
        self._next_lowest = math.inf
        self._swept_from: Key = ()
        self._reclaims = False
        self._starting = CoalescingTimer(host.timers, self._start)
        self._stepping = CoalescingTimer(host.timers, self._step)
        account.on_obsolete.append(self._plan)
        self._plan(0)
        # A node that sleeps may never stay up for the usual wait.
        self._starting.fire_within(_AFTER_START_S)

    @property
    def is_busy(self) -> bool:
        return self._lowest is not None

    def sweep_now(self) -> None:
        """Goes through all rows, and then gives the space back."""
        self._next_lowest, self._reclaims = 0, True
        self._start()

    def _plan(self, generation: int) -> None:
        self._next_lowest = min(self._next_lowest, generation)
        self._starting.fire_within(self._wait_s)

    def _start(self) -> None:
        if self._next_lowest < math.inf:
            under_way = math.inf if self._lowest is None else self._lowest
            self._lowest, self._swept_from = int(min(self._next_lowest, under_way)), ()
            self._next_lowest = math.inf
            self._stepping.fire_within(0)

    def _step(self) -> None:
        if (lowest := self._lowest) is None:
            return
        if self._account.is_counting:
            self._stepping.fire_within(1.0)
            return
        store, account = self._host.store, self._account
        obsolete: dict[tuple[Series, int], Ranges] = {}

        def is_kept(name: PacketId) -> bool:
            if (key := (name.series, name.level)) not in obsolete:
                holding = account.by_series.get(name.series)
                obsolete[key] = holding.obsolete(name.level) if holding else Ranges()
            if name.sequence not in obsolete[key] or account.is_counting:
                return True
            if name.level and name.numbers - obsolete[key]:
                return True
            if (is_held := account.is_in_segment(name)) is False:
                account.contest(name.series, name.numbers)
            return not is_held

        has_work = any(map(_holds_obsolete, account.by_series.values()))
        left = takewhile(lambda key: key[0] >= lowest, ROWS.keys_before(store, self._swept_from))
        keys = list(islice(left, _RECORDS_PER_TURN * has_work))
        # Damage makes the account count again, since it may no longer hold what it thought.
        generations = sorted({key[0] for key in keys})
        sound = (each for each in generations if not account.is_counting)
        self._rows.prune(sound, lambda block: block.only(is_kept))
        if self._account.is_counting:
            self._stepping.fire_within(_NEXT_TURN_S)
            return
        if len(keys) == _RECORDS_PER_TURN:
            self._swept_from = keys[-1][:1]
            self._stepping.fire_within(_NEXT_TURN_S)
            return
        self._lowest = None
        if self._reclaims:
            self._reclaims = False
            store.reclaim()


def _holds_obsolete(holding: Holding) -> bool:
    levels = enumerate(holding.levels[:-1]) if any(holding.settled) else ()
    return any(held and held & holding.obsolete(level) for level, held in levels)
