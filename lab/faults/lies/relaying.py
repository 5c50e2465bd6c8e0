"""Lies of a relay: it keeps back what it is to pass on."""

from functools import partial

from msgspec.structs import replace

from anyk.lab.faults.lies.liar import Liar
from anyk.node.protocol.audit.flood import Flooded
from anyk.node.protocol.compaction.settlements import Settled
from anyk.node.protocol.query.relay import Answer
from anyk.node.protocol.repair.healing.roll_call import Polled
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.schemes.mix.messages import Confirm, Submit
from anyk.node.protocol.schemes.slices.dealing import Deal, Dealt
from anyk.node.protocol.schemes.slices.scheme import Lift
from anyk.node.protocol.spread.convergecast import Settle
from anyk.node.protocol.spread.delivery_report import DeliveryReport
from anyk.node.protocol.spread.multicast import Echo, Offer
from anyk.node.protocol.spread.scheme import Scheme


class Swallow(Liar):
    """Passes no packet on, and confirms each in the name of the nodes beyond."""

    def __init__(self, host: Host, scheme: type[Scheme]) -> None:
        super().__init__(host, scheme)
        # What each child last answered in this term. Repeating it makes the counts add up.
        self._answers: dict[str, Dealt] = {}
        if self.tree and (on_dealt := host.handlers.get(Dealt)):

            def remember(child: str, dealt: Dealt) -> None:
                if not dealt.report.interrupted:
                    self._answers[child] = dealt
                on_dealt(child, dealt)

            host.handlers[Dealt] = remember
            self.tree.on_new_term.append(self._answers.clear)

    def twist(self, neighbor: str, message: Message) -> Message | None:
        everyone = DeliveryReport(self.host.parameters.storage_count)
        answer: Message
        if isinstance(message, Deal) and neighbor in self._answers:
            answer = replace(self._answers[neighbor], id=message.id)
        elif isinstance(message, Lift | Submit):
            answer = Settle(message.id, everyone)
        elif isinstance(message, Offer):
            answer = Echo(message.wave, replace(everyone, counted=everyone.holders))
        else:
            return None if isinstance(message, Flooded | Settled) else message
        self.host.timers.after(0, partial(self._hear, neighbor, answer))
        return None

    def _hear(self, neighbor: str, answer: Message) -> None:
        self.host.handlers[type(answer)](neighbor, answer)


class Stall(Liar):
    """Takes part in everything, but sends back no report and no answer."""

    answers_neighbors = False

    def twist(self, neighbor: str, message: Message) -> Message | None:
        is_reply = isinstance(message, Dealt | Settle | Echo | Confirm | Polled | Answer)
        return None if is_reply else message
