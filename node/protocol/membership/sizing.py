"""Replicates the mesh's size (n, k and its region), and derives a node's parameters from it.

Estimates only ever grow, since a node that has gone quiet may be back, and too high an n or k
only stores more. They shrink only when the operator retires a node, which raises the revision.
"""

from msgspec.structs import asdict, replace

from anyk.common.config.settings import Parameters
from anyk.common.encoding import Count
from anyk.common.storage.records import SIZE, Size
from anyk.common.wire.audits import Charge
from anyk.node.protocol.membership.hearsay import Hearsay
from anyk.node.protocol.membership.roster import Roster
from anyk.node.protocol.routing.geography import Region
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.runtime.listeners import Listeners
from anyk.node.protocol.runtime.timers import CoalescingTimer

# Hearsay is taken up to this many times the nodes of the config or the roster, and a few more.
_GROWTH, _GROWTH_NODES = 1.25, 2
# A region may reach this many times the configured one's length beyond that.
_REGION_REACH = 4
# A message raises the revision by this much at most, so it never runs out. Format 1 had no limit.
_REVISION_LEAP, _LAST_REVISION = 2**10, 2**61
_RELEARNING_S = 30.0
_SUSPECT_COUNT = 2**24


class Grown(Message, tag=28, omit_defaults=True):
    """Node to neighbour: the sender's view of the mesh's size, for the receiver to merge."""

    size: Size
    era: Count = 0
    wants_reply: bool = False


def size_of(parameters: Parameters) -> Size:
    return Size(
        parameters.revision, parameters.storage_count, parameters.source_count, parameters.region
    )


def sized(configured: Parameters, size: Size) -> Parameters:
    """The parameters in force once the mesh has this size."""
    if size == size_of(configured):
        return configured
    least = 2 if configured.any_follows_size else configured.any
    feasible = replace(size, storage_count=max(size.storage_count, least))
    return configured.resized(**asdict(feasible))


class Sizing:
    """Merges size estimates, persists and floods each change, and updates `host.parameters`.

    Invariants: within one revision, the node and source counts never decrease. Hearsay raises them
    no further than a little beyond the config, or the roster.
    """

    def __init__(self, host: Host, hearsay: Hearsay) -> None:
        self.on_revision: Listeners[[]] = Listeners()
        self.on_change: Listeners[[]] = Listeners()
        # It has forgotten a size that only a count can give it again.
        self.on_uncounted: Listeners[[]] = Listeners()
        self.size = self._configured = size_of(host.parameters)
        self._host = host
        self._hearsay = hearsay
        self._roster = Roster(host, hearsay)
        self._is_news = self.size.revision > 0
        self._relearning = CoalescingTimer(host.timers, self._end_relearning)
        if (stored := host.read(SIZE)) and stored.revision <= _LAST_REVISION:
            self.size, self._is_news = stored.merged(self.size), True
            host.parameters = sized(host.profile.parameters, self.size)
        # All that it has heard, of which the roster may yet bear out more; and the most it took.
        self._claimed = self._peak = self.size
        self._roster.on_growth.append(self._weigh)
        hearsay.on_forget.append(self._forget)
        host.handle(Grown, self._on_grown)
        host.links.on_up.append(self._tell)

    def configure(self, size: Size) -> None:
        """A config that has just changed has the operator's last word, whatever it has heard."""
        held, is_new = self.size, size.revision > self._configured.revision
        self._configured = self._configured.merged(size)
        if is_new and held.revision > size.revision and _counts(held) != _counts(size):
            size = replace(size, revision=held.revision + 1)
        self._claimed = self._claimed.merged(size)
        self._adopt(held.merged(size))

    def learn(self, size: Size, informant: str | None = None) -> None:
        """From a count, or from a neighbour."""
        revision = min(size.revision, self.size.revision + _REVISION_LEAP)
        region = size.region if self._is_plausible(size.region) else self.size.region
        self._claimed = self._claimed.merged(replace(size, revision=revision, region=region))
        self._weigh(informant, size)

    def _on_grown(self, neighbor: str, message: Grown) -> None:
        if message.era >= self._hearsay.era:
            self.learn(message.size, neighbor)
        count = message.size.storage_count
        # Format 1 passes on whatever it hears.
        if count > _SUSPECT_COUNT and self._host.links.speaks_format_2(neighbor):
            self._host.suspicions.note(neighbor, Charge.COUNT, number=count)
        if message.wants_reply:
            self._tell(neighbor)

    def _is_plausible(self, region: Region | None) -> bool:
        """Whether it has this node in it, and lies about the configured one."""
        position, configured = self._host.profile.position, self._configured.region
        if region and position and not _encloses(region, (*position, *position)):
            return False
        if not (region and configured):
            return True
        left, bottom, right, top = configured
        reach = _REGION_REACH * max(right - left, top - bottom)
        return _encloses((left - reach, bottom - reach, right + reach, top + reach), region)

    def _weigh(self, informant: str | None = None, told: Size | None = None) -> None:
        claimed, members, counts = self._claimed, len(self._roster), []
        for count, configured, peak in zip(
            *map(_counts, (claimed, self._configured, self._peak)), strict=True
        ):
            most = max(peak, int(_GROWTH * max(configured, members)) + _GROWTH_NODES)
            # Too low an M would fill the stores.
            least = peak // 2 if self._host.parameters.any_follows_size else 1
            counts.append(min(max(count, least), most))
            if count > most:
                self._roster.gather()
        size = self.size.merged(Size(claimed.revision, counts[0], counts[1], claimed.region))
        self._adopt(size, informant if size == told else None)

    def _adopt(self, size: Size, informant: str | None = None) -> None:
        host, before = self._host, self.size
        if size != before:
            self.size, self._is_news = size, True
            self._peak = replace(self._peak, revision=size.revision).merged(size)
            SIZE.put(host.store, (), size)
            self._apply()
            others = (name for name in host.links.up if name != informant)
            host.send_to_each(others, Grown(size, self._hearsay.era))
            if size.revision > before.revision:
                self.on_revision.notify()

    def _apply(self) -> None:
        host, size = self._host, self.size
        if self._hearsay.is_relearning:
            size = replace(size_of(host.parameters), revision=size.revision)
        host.parameters = sized(host.profile.parameters, size)
        self.on_change.notify()

    def _forget(self) -> None:
        """The old counts stay in force for a moment, so that M does not dip meanwhile."""
        host, before = self._host, self.size
        self.size = self._claimed = self._peak = self._configured
        if before != self.size:
            SIZE.delete(host.store, ())
            self._hearsay.is_relearning = True
            self._relearning.fire_within(_RELEARNING_S)
            self._apply()
            if host.profile.discovers or before.revision == self.size.revision:
                self.on_uncounted.notify()
        self._is_news = self.size.revision > 0
        host.send_to_each(host.links.up, Grown(self.size, self._hearsay.era, wants_reply=True))

    def _end_relearning(self) -> None:
        if self._host.profile.discovers and not self._is_news:
            self._relearning.fire_within(_RELEARNING_S)
        else:
            self._hearsay.is_relearning = False
            self._apply()

    def _tell(self, neighbor: str) -> None:
        if self._is_news:
            self._host.send(neighbor, Grown(self.size, self._hearsay.era))
        if self._claimed != self.size:
            self._weigh()


def _counts(size: Size) -> tuple[int, int]:
    return size.storage_count, size.source_count


def _encloses(outer: Region, inner: Region) -> bool:
    return all(outer[at] <= inner[at] and inner[at + 2] <= outer[at + 2] for at in (0, 1))
