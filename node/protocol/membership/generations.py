"""Generation numbering: a logical clock that decides which packets are coded together.

A generation costs the same to store whether one source contributes a packet or all do. So
generations are counted, not derived from the time: a source takes the one after its last, unless
the mesh has long moved past that. Sources that report at different moments, or whose clocks
disagree by years, still share generations, and a generation still holds packets of about the same
age.

Any member can name any generation, in a packet or without one. A packet is stored whatever its
generation, but a node follows only a leap that leaves room for millions more.
"""

import math
from functools import partial

from msgspec.structs import replace

from anyk.common.encoding import Count
from anyk.common.storage.pages import newest_generation
from anyk.common.storage.records import BIRTH, DELIVERIES, FOREVER, ROWS, Birth
from anyk.common.wire.audits import Charge
from anyk.node.protocol.membership.ceiling import HIGHEST_FOLLOWED, LEAP, Ceiling
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners

# Long enough for all sources of one bulk upload to start before any counts as left behind.
_OPEN_S = 30.0
# For this long after its first link, a new store counts reported generations as ones it missed.
JOINING_S = 5.0
# The highest that decodes. A source that format 1 had driven beyond half of it comes back down.
LAST_GENERATION = 2**62
_LAST_USED = LAST_GENERATION // 2


class Newest(Message, tag=1):
    """Node to neighbour: the highest generation that the sender follows."""

    generation: Count


class Generations:
    """Tracks the newest generation, and which generations predate this node's store (its gaps).

    Invariant: neither `newest`, which its rows may have, nor `followed`, which its source goes on
    from, decreases while the node runs.
    """

    def __init__(self, host: Host, hearsay: Hearsay) -> None:
        self._host = host
        self._hearsay = hearsay
        # Format 1 wrote rows that it could not read. Their packets are still in its outbox.
        for key in ROWS.keys(host.store, (LAST_GENERATION + 1,)):
            ROWS.delete(host.store, key)
        if hearsay.believed.generation is None:
            hearsay.anchor(newest_generation(host.store, HIGHEST_FOLLOWED))
        self._ceiling = Ceiling(host, Charge.GENERATION, hearsay.believed.generation or 0)
        self.newest = newest_generation(host.store)
        self.followed = newest_generation(host.store, self._ceiling.value)
        self._oldest_open = self._newest_on_joining = self.followed
        birth = host.read(BIRTH)
        if birth and (birth.gaps_through == FOREVER) == host.profile.is_storage:
            # Its role has changed, so it starts as a new node does.
            birth = None
        self._birth = birth or Birth(0, 0, unmet=tuple(host.profile.neighbors))
        self._birth = birth or self._born_in(self.followed)
        self.on_heard: Listeners[[str]] = Listeners()
        self._joined_at = -math.inf if birth else math.inf
        host.handle(Newest, self._on_newest)
        host.links.on_up.append(self._tell)

    @property
    def born_in(self) -> int:
        return self._birth.generation

    @property
    def gaps_through(self) -> int:
        return self._birth.gaps_through

    @property
    def refilled_through(self) -> int:
        return self._birth.refilled_through

    @property
    def unmet(self) -> tuple[str, ...]:
        """The neighbours that this store has never been linked to."""
        return self._birth.unmet

    @property
    def is_joining(self) -> bool:
        """Whether this new store first linked so recently that it may still learn of more gaps."""
        return self.gaps_through > 0 and 0 <= self._host.timers.now - self._joined_at < JOINING_S

    def note_refilled(self, gaps_through: int, refilled_through: int) -> None:
        self._save(Birth(self.born_in, gaps_through, refilled_through, self.unmet))

    def forget_unmet(self) -> None:
        self._save(replace(self._birth, unmet=()))

    def announce(self) -> None:
        self._host.send_to_each(self._host.links.up, Newest(self.followed))

    def is_plausible(self, generation: int) -> bool:
        return generation <= self._ceiling.value

    def observe(self, generation: int) -> None:
        """For one that it has, or is about to have, rows of."""
        self.newest = max(self.newest, generation)
        if generation > self.followed and self.is_plausible(generation):
            self.followed = generation
            if generation > (self._hearsay.believed.generation or 0) + LEAP // 2:
                self._hearsay.anchor(generation)
            delay_s = max(_OPEN_S, 2 * self._host.parameters.epoch_s)
            self._host.timers.after(delay_s, partial(self._close_before, generation))

    def after(self, last_generation: int) -> int:
        """The generation for a source's next packet.

        `last_generation` is 0 for a new incarnation of the source. That starts beyond the newest
        generation that its neighbours report, to avoid those that the previous incarnation used.
        """
        if last_generation > _LAST_USED:
            last_generation = self.followed
        # If the progress record was lost, the outbox still shows the last generation used.
        last_queued = (DELIVERIES.last_key(self._host.store, (_LAST_USED + 1,)) or (0,))[0]
        last = max(last_generation, last_queued) or self._newest_on_joining
        return max(last + 1, self._oldest_open)

    def skip_to_newest(self) -> None:
        """For a source that may not stay up until the older generations close."""
        self._close_before(self.followed)

    def _close_before(self, generation: int) -> None:
        self._oldest_open = max(self._oldest_open, generation)

    def _tell(self, neighbor: str) -> None:
        host = self._host
        if self._joined_at == math.inf:
            self._joined_at = host.timers.now
            self._save(self._birth)
        if neighbor in self.unmet:
            self._save(replace(self._birth, unmet=tuple(n for n in self.unmet if n != neighbor)))
        if self.followed:
            host.send(neighbor, Newest(self.followed))

    def _on_newest(self, neighbor: str, message: Newest) -> None:
        generation = self._ceiling.hear(neighbor, message.generation)
        self._newest_on_joining = max(self._newest_on_joining, generation)
        host, is_news = self._host, generation > self.followed
        self.observe(generation)
        if is_news and host.timers.now < self._joined_at + JOINING_S:
            self._save(self._born_in(generation))
            # Its neighbours may be new as well, and have no older node to ask.
            self.announce()
        self.on_heard.notify(neighbor)

    def _born_in(self, generation: int) -> Birth:
        gaps_through = generation if self._host.profile.is_storage else FOREVER
        return Birth(generation, gaps_through, unmet=self.unmet)

    def _save(self, birth: Birth) -> None:
        self._birth = birth
        BIRTH.put(self._host.store, (), birth)
