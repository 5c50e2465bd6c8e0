"""Growth codes (Kamra, Misra, Feldman and Rubenstein, Table I).

A source fills C slots with its packet. Each round, each node swaps one codeword with a random
neighbour, and XORs its own packet into those of lower degree than the round calls for. Degrees
grow as a sink decodes more packets, so the sink can use nearly every codeword as it comes.

Departures from the paper:

- A swap takes three messages. Each side gives its codeword up only once the other has synced it,
  so a failure in between leaves a copy too many, and never one too few.
- Rounds are counted down by each node, and neighbours adopt the higher count. They end, so an idle
  mesh is quiet, and a late packet starts them again.
- A packet adds its C codewords to those that a node has, and they are the first to leave.
- Degrees stop at an odd number, and at a third of the packets that a node has seen. Left to grow,
  all codewords would become the sum of everything; and those of one even degree decode nothing.
"""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from itertools import count, filterfalse
from typing import ClassVar

from pydantic import Field, field_validator

from anyk.common.codes.degrees import growth_transitions
from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet, PacketId
from anyk.common.data.rows import Block
from anyk.common.encoding import Count
from anyk.common.limits import MIB
from anyk.common.storage.pages import Codewords
from anyk.common.storage.records import COPY_SLOTS
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.timers import CoalescingTimer
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.store.row_store import RowStore

_GENERATIONS_IN_FLIGHT = 128
# By then a codeword has moved 200 / C times, and the source counts its packet as spread.
_MIXING_ROUNDS = 100
# With this many times C codewords of a generation, left over from failed swaps, a node takes only
# a source's own packet. That would stay pending for ever among crowded neighbours.
_CROWDED = 3
_TAPPED_CODEWORDS, _TAPPED_BYTES = 256, 2 * MIB


class GrowthOptions(Model):
    """The options of the `growth` and `uncoded` schemes."""

    # C: the codewords that each packet starts as.
    slots: int = Field(default=10, ge=1, le=100)
    round_s: float = Field(default=0.1, ge=0.001, le=3600)
    # How many codewords the sinks take in a round. Degrees grow that much sooner.
    sinks: float = Field(default=1, ge=0.01, le=10_000)
    # It bounds the header, which names each packet.
    largest_degree: int = Field(default=31, ge=1, le=255)
    # By default three times k over the sinks, and 100 at least.
    rounds: int | None = Field(default=None, ge=1, le=10**9)

    @field_validator("largest_degree")
    @classmethod
    def _is_odd(cls, degree: int) -> int:
        if degree % 2 == 0:
            raise ValueError("it must be odd, since codewords of one even degree decode nothing")
        return degree

    def round_count(self, source_count: int) -> int:
        return self.rounds or max(_MIXING_ROUNDS, math.ceil(3 * source_count / self.sinks))


class Swap(Message, tag=19, gc=False):
    """Node to a random neighbour: opens a swap, with the sender's codeword if it has one."""

    is_read_only: ClassVar[bool] = True
    generation: Count
    rounds_left: Count
    codeword: Block | None

    @property
    def carries_payload(self) -> bool:
        return self.codeword is not None


class Swapped(Message, tag=20, gc=False):
    """Reply to a Swap: whether its codeword was stored, and the codeword given in return."""

    is_read_only: ClassVar[bool] = True
    generation: Count
    is_stored: bool
    codeword: Block | None

    @property
    def carries_payload(self) -> bool:
        return self.codeword is not None


class Release(Message, tag=21, gc=False):
    """A swap's initiator to its peer: whether it stored the codeword of the Swapped."""

    is_read_only: ClassVar[bool] = True
    generation: Count
    is_stored: bool


@dataclass(slots=True)
class _Epoch:
    """A node's state for one generation whose codewords are still being swapped."""

    generation: int
    own: Packet | None
    # Slots below C hold this source's packet, until it has left them once.
    seeds: list[int]
    idle: list[int]
    occupied: set[int]
    rounds_left: int = 0
    # The swap that this node began, and those that it answered. Each reserves a slot.
    offer: tuple[str, int | None] | None = None
    lent: dict[str, int] = field(default_factory=dict)
    latest: Block | None = None
    seen: set[PacketId] = field(default_factory=set)
    on_outcome: OnOutcome | None = None
    rounds_to_report: int = 0
    # Whether a neighbour has taken any seed, and whether any was evicted or damaged instead.
    has_given_seed: bool = False
    has_lost_seed: bool = False


class Growth(Scheme):
    """The `growth` scheme: neighbours swap XOR codewords of rising degree (Kamra et al., Table I).

    Invariant: a node deletes a codeword that it has sent only after the peer confirms storing it.
    """

    Options = GrowthOptions
    grows: ClassVar[bool] = True

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        options = self._options = _options(host.parameters)
        source_count = host.parameters.source_count
        self._rounds = options.round_count(source_count)
        transitions = growth_transitions(source_count, options.largest_degree if self.grows else 1)
        self._transitions = [codewords / options.sinks for codewords in transitions]
        self._epochs: dict[int, _Epoch] = {}
        self._round = CoalescingTimer(host.timers, self._play_round)
        tapped = min(_TAPPED_CODEWORDS, _TAPPED_BYTES // host.parameters.packet_bytes)
        self._tapped: deque[Block] = deque(maxlen=tapped)
        self._tapped_count = 0
        host.handle(Swap, self._on_swap)
        host.handle(Swapped, self._on_swapped)
        host.handle(Release, self._on_release)
        host.links.on_down.append(self._abandon_swaps)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        return (
            f"a reading is in {_options(parameters).slots} or more wandering codewords; no set of "
            "nodes is sure, and what comes back shrinks gradually with the survivors"
        )

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        rounds = _options(parameters).round_count(parameters.source_count)
        return f"each node swaps {rounds:,} codewords of a generation with its neighbours"

    @classmethod
    def overhead(cls, parameters: Parameters) -> float:
        return _options(parameters).slots + 1

    @classmethod
    def least_holders(cls, parameters: Parameters) -> float:
        return min(2, parameters.storage_count)

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        host, epoch = self.host, self._epoch(packet.generation)
        if epoch is None:
            on_outcome(Outcome(Verdict.INTERRUPTED))
        elif epoch.own != packet and not self._sow(epoch, packet):
            on_outcome(Outcome(Verdict.TOO_FEW, met_full_store=True))
        elif not host.neighbors and host.parameters.storage_count == 1:
            on_outcome(Outcome(Verdict.DONE, 1))
        else:
            epoch.rounds_left, epoch.on_outcome = self._rounds, on_outcome
            epoch.rounds_to_report = min(self._rounds, _MIXING_ROUNDS)

    def tap(self, start: int) -> Codewords:
        # A start beyond the count is from before a restart.
        news = self._tapped_count - (start if start <= self._tapped_count else 0)
        return Codewords(list(self._tapped)[-news:] if news else [], self._tapped_count)

    def _sow(self, epoch: _Epoch, packet: Packet) -> bool:
        """Fills the first C slots with the packet, then stores the original.

        The original is written last, so its presence shows that all C slots were filled.
        """
        slots = range(self._options.slots)
        if any(slot in epoch.occupied and slot not in epoch.seeds for slot in slots):
            return False
        epoch.seeds = [slot for slot in slots if self.shelf.put(slot, Block.plain(packet))]
        epoch.occupied.update(epoch.seeds)
        if len(epoch.seeds) == len(slots) and self.shelf.keep_own(packet):
            epoch.own = packet
        return epoch.own == packet

    def _epoch(self, generation: int) -> _Epoch | None:
        epoch = self._epochs.get(generation)
        if epoch is None and len(self._epochs) < _GENERATIONS_IN_FLIGHT:
            slots = [slot for slot in self.shelf.slots(generation) if slot < COPY_SLOTS.start]
            seeds = [slot for slot in slots if slot < self._options.slots]
            *_, own = None, *self.shelf.own(generation)
            if not self._epochs:
                self._round.fire_within(self._options.round_s * self.host.rng.random())
            epoch = _Epoch(generation, own, seeds, slots[len(seeds) :], set(slots))
            self._epochs[generation] = epoch
        return epoch

    def _play_round(self) -> None:
        for epoch in list(self._epochs.values()):
            if epoch.latest:
                self._tapped.append(epoch.latest)
                self._tapped_count += 1
                epoch.latest = None
            # A node that is still waiting sits the round out, so overload slows the rounds down.
            if epoch.offer:
                continue
            if epoch.on_outcome:
                self._report_if_due(epoch, epoch.on_outcome)
            if epoch.rounds_left:
                epoch.rounds_left -= 1
                self._begin_swap(epoch)
            elif not (epoch.lent or epoch.on_outcome):
                del self._epochs[epoch.generation]
        if self._epochs:
            self._round.fire_within(self._options.round_s)

    def _report_if_due(self, epoch: _Epoch, on_outcome: OnOutcome) -> None:
        epoch.rounds_to_report -= 1
        if epoch.rounds_to_report < 0:
            epoch.on_outcome = None
            has_left = epoch.occupied.isdisjoint(range(self._options.slots))
            if epoch.has_lost_seed and not epoch.has_given_seed:
                has_left, epoch.own, epoch.has_lost_seed = False, None, False
            on_outcome(Outcome(Verdict.DONE, 2) if has_left else Outcome(Verdict.TOO_FEW, 1))

    def _begin_swap(self, epoch: _Epoch) -> None:
        if neighbor := self.host.random_neighbor():
            slot, codeword = self._pick(epoch)
            epoch.offer = neighbor, slot
            self.host.send(neighbor, Swap(epoch.generation, epoch.rounds_left, codeword))

    def _pick(self, epoch: _Epoch) -> tuple[int, Block] | tuple[None, None]:
        """Reserves a slot for a swap, and returns it with its codeword; or None for an empty slot.

        If the round calls for a higher degree, this node's packet is XORed into the codeword.
        """
        if epoch.seeds:
            slot = epoch.seeds.pop()
        else:
            index = int(self.host.rng.random() * max(len(epoch.occupied), self._options.slots))
            if index >= len(epoch.occupied) or not epoch.idle:
                return None, None
            slot = epoch.idle.pop(index % len(epoch.idle))
        if (codeword := self.shelf.row(epoch.generation, slot)) is None:
            epoch.occupied.remove(slot)
            epoch.has_lost_seed |= slot < self._options.slots
            return None, None
        degree = 1 + bisect_right(self._transitions, self._rounds - epoch.rounds_left)
        degree = min(degree, len(epoch.seen) // 3 | 1)
        if len(codeword.packets) < degree and epoch.own and epoch.own.id not in codeword.packets:
            codeword = codeword.xor(Block.plain(epoch.own))
        return slot, codeword

    def _on_swap(self, neighbor: str, swap: Swap) -> None:
        generation, epoch = swap.generation, self._epoch(swap.generation)
        if epoch is None or neighbor in epoch.lent:
            self.host.send(neighbor, Swapped(generation, False, None))
            return
        epoch.rounds_left = max(epoch.rounds_left, min(swap.rounds_left, self._rounds))
        slot, codeword = self._pick(epoch)
        if not self._store(epoch, swap.codeword, giver=neighbor):
            self._settle(epoch, slot, has_left=False)
            self.host.send(neighbor, Swapped(generation, False, None))
            return
        if slot is not None:
            epoch.lent[neighbor] = slot
        self.host.send(neighbor, Swapped(generation, True, codeword))

    def _on_swapped(self, neighbor: str, answer: Swapped) -> None:
        epoch = self._epochs.get(answer.generation)
        if epoch and epoch.offer and epoch.offer[0] == neighbor:
            (_, slot), epoch.offer = epoch.offer, None
            # Writing over the codeword that has left spares a deletion.
            vacant = slot if answer.is_stored and slot and slot >= self._options.slots else None
            is_stored = self._store(epoch, answer.codeword, vacant)
            if not (vacant and answer.codeword and is_stored):
                self._settle(epoch, slot, has_left=answer.is_stored)
            if answer.codeword:
                self.host.send(neighbor, Release(answer.generation, is_stored))

    def _on_release(self, neighbor: str, release: Release) -> None:
        if epoch := self._epochs.get(release.generation):
            self._settle(epoch, epoch.lent.pop(neighbor, None), has_left=release.is_stored)

    def _abandon_swaps(self, neighbor: str) -> None:
        for epoch in self._epochs.values():
            self._settle(epoch, epoch.lent.pop(neighbor, None), has_left=False)
            if epoch.offer and epoch.offer[0] == neighbor:
                (_, slot), epoch.offer = epoch.offer, None
                self._settle(epoch, slot, has_left=False)

    def _store(
        self, epoch: _Epoch, codeword: Block | None, slot: int | None = None, giver: str = ""
    ) -> bool:
        if codeword is None:
            return True
        if not (
            codeword.generation == epoch.generation
            and codeword.is_codeword
            and len(codeword.payloads) == 1
        ):
            return False
        if not slot and len(epoch.occupied) >= _CROWDED * self._options.slots:
            if not _is_seed_of(giver, codeword):
                return False
            rows = (self.shelf.row(epoch.generation, each) for each in epoch.occupied)
            seeds = [row for row in rows if row and _is_seed_of(giver, row)]
            if codeword in seeds or len(seeds) >= self._options.slots:
                return codeword in seeds
        slot = slot or next(filterfalse(epoch.occupied.__contains__, count(self._options.slots)))
        if is_stored := self.shelf.put(slot, codeword):
            epoch.occupied.add(slot)
            epoch.idle.append(slot)
            epoch.latest = codeword
            if len(epoch.seen) < 3 * self._options.largest_degree:
                epoch.seen.update(codeword.packets)
        return is_stored

    def _settle(self, epoch: _Epoch, slot: int | None, *, has_left: bool) -> None:
        if slot is None:
            return
        if has_left:
            epoch.has_given_seed |= slot < self._options.slots
            epoch.occupied.remove(slot)
            self.shelf.drop(epoch.generation, slot)
        else:
            (epoch.seeds if slot < self._options.slots else epoch.idle).append(slot)


class Uncoded(Growth):
    """The paper's `uncoded` baseline: the same swaps, with codewords that stay at degree one."""

    grows = False


def _is_seed_of(source: str, codeword: Block) -> bool:
    return [name.source for name in codeword.packets] == [source]


def _options(parameters: Parameters) -> GrowthOptions:
    return GrowthOptions.model_validate(parameters.options)
