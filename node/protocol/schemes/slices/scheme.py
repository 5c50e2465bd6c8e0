"""The `slices` scheme: each packet is cut into M slices, and each node keeps one combination.

The papers combine packets of different sources, which pads each to the longest and stores a lone
source on every node. Slices cost n/M times a packet, whoever else is sending, and a packet decodes
from any M nodes whichever batch brought it to each.
"""

from functools import partial
from typing import ClassVar

from pydantic import Field

from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.common.data.rows import FIELDS
from anyk.common.encoding import Count
from anyk.common.errors import DamagedError
from anyk.common.wire.audits import Charge
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.schemes.slices.batches import Batches
from anyk.node.protocol.schemes.slices.dealing import Dealer
from anyk.node.protocol.schemes.slices.labels import Heading, Label, Labels
from anyk.node.protocol.spread.convergecast import Submission, TreeScheme
from anyk.node.protocol.spread.scheme import OnOutcome, Scheme
from anyk.node.protocol.store.row_store import RowStore

_GATHERED_EPOCHS, _LONGEST_GATHER_S = 1.5, 7.5
# After a start, since the node may sleep again soon, and after a call for haste.
_HURRY_S = 10.0


def usual_gather_s(parameters: Parameters) -> float:
    return min(_GATHERED_EPOCHS * parameters.epoch_s, _LONGEST_GATHER_S)


class SlicesOptions(Model):
    """The options of the `slices` scheme."""

    # The least time between two batches. By default an epoch and a half, and 7.5 s at most.
    gather_s: float | None = Field(default=None, ge=0, le=600)


class Lift(Message, tag=49, gc=False):
    """Child to parent: an abridged packet on its way to the root."""

    carries_payload: ClassVar[bool] = True
    id: Count
    hops: Count
    label: Label
    abridged: bytes
    is_urgent: bool


class Slices(TreeScheme):
    """Passes packets up the tree, checking each at every hop. The root deals them in batches."""

    Options = SlicesOptions

    def __init__(self, host: Host, shelf: RowStore, beside: Scheme | None = None) -> None:
        """`beside` is the mesh's scheme, if this one only carries its segments, and what
        survivors send after healing.

        Where that has every node check every packet, so does this one.
        """
        shared = beside.convergecast if isinstance(beside, TreeScheme) else None
        super().__init__(host, shelf, shared)
        # A node that was away fetches a packet for far less than it takes to deal it again. But
        # without compaction a source keeps no copy, and a packet may be on just M nodes till then.
        self.hands_off = host.parameters.compact_after_s is None
        if beside is None:
            shelf.always_slices, host.links.may_copy = True, False
        options = SlicesOptions.model_validate({} if beside else host.parameters.options)
        usual_s = usual_gather_s(host.parameters)
        self._labels = Labels(host)
        dealer = self.dealer = Dealer(
            host, shelf, self.tree, self._labels, wants_whole=bool(beside and not shared)
        )
        self.subtrees = dealer.subtrees
        gather_s = usual_s if options.gather_s is None else options.gather_s
        self._packets = Batches(host, dealer, gather_s)
        # Apart, since a batch with a segment in it goes whole to every node.
        self._segments = Batches(host, dealer, gather_s)
        self.hurry()
        host.handle(Lift, self._on_lift)

    @classmethod
    def guarantee(cls, parameters: Parameters) -> str:
        sentence = f"any {parameters.any} of {parameters.storage_count} nodes return every reading"
        if parameters.any == 1:
            return sentence
        odds = FIELDS[parameters.field].order - 1
        return f"{sentence}; about one such set in {odds:,} needs one node more"

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        if parameters.any == 1:
            return "each packet crosses each link of a tree"
        return (
            f"each packet goes up a tree, and a link down carries 1/{parameters.any} of it for "
            "each node beyond, or all of it at most"
        )

    @classmethod
    def overhead(cls, parameters: Parameters) -> float:
        return parameters.storage_count / parameters.any

    def hurry(self) -> None:
        self._hurries_until = self.host.timers.now + _HURRY_S

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        is_urgent = self.host.timers.now < self._hurries_until
        self._submit(self._submission(Heading.of(packet), packet.abridged(), is_urgent), on_outcome)

    def _on_lift(self, child: str, lift: Lift) -> None:
        submission = None
        try:
            (heading,) = self._labels.read([lift.label], 0, child)
            heading.verify(self.host, lift.abridged)
            submission = self._submission(heading, lift.abridged, lift.is_urgent)
        except DamagedError as error:
            self.host.warn("packets_rejected", f"a packet from {child!r} was dropped: {error}")
            self.host.suspicions.note(child, Charge.FALSE_PACKET)
            self._labels.doubt(child)
        self.convergecast.relay(child, lift.id, lift.hops, submission)

    def _submission(self, heading: Heading, abridged: bytes, is_urgent: bool) -> Submission:
        def forward(parent: str, number: int, hops: int) -> None:
            (label,) = self._labels.write([heading], 0, [parent])
            self.host.send(parent, Lift(number, hops, label, abridged, is_urgent))

        batches = self._segments if heading.name.level else self._packets
        return Submission(forward, partial(batches.admit, heading, abridged, is_urgent))
