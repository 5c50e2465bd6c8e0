"""The `mix` scheme: network coding, so that a link carries combinations instead of every packet.

Random walks that recode with each node's row also do that, but no node can tell when they have
mixed enough, and a bottleneck starves them. Here a generation is collected at the root of a tree
and broadcast down it, so the need is known exactly: a subtree that stores s rows needs s
combinations, and never more than all the packets. `bench/mixing.py` compares the two.
"""

from functools import partial

from pydantic import Field

from anyk.common.config.settings import Model, Parameters
from anyk.common.data.packets import Packet
from anyk.node.protocol.runtime.host import Host
from anyk.node.protocol.schemes.dec import Dec
from anyk.node.protocol.schemes.mix.batches import Batches
from anyk.node.protocol.schemes.mix.broadcast import CodedBroadcast
from anyk.node.protocol.schemes.mix.messages import Submit
from anyk.node.protocol.spread.convergecast import Submission, TreeScheme
from anyk.node.protocol.spread.scheme import OnOutcome
from anyk.node.protocol.store.row_store import RowStore


class MixOptions(Model):
    """The options of the `mix` scheme."""

    # The root broadcasts a generation once no further packet of it has come for this long.
    gather_s: float = Field(default=1.0, ge=0, le=600)


class Mix(TreeScheme):
    """The `mix` scheme: the root broadcasts combinations of each generation's packets."""

    Options = MixOptions
    guarantee = staticmethod(Dec.guarantee)

    def __init__(self, host: Host, shelf: RowStore) -> None:
        super().__init__(host, shelf)
        wait_s = MixOptions.model_validate(host.parameters.options).gather_s
        self._batches = Batches(host, CodedBroadcast(host, shelf, self.tree), wait_s)
        host.handle(Submit, self._on_submit)

    @classmethod
    def traffic(cls, parameters: Parameters) -> str:
        return (
            "each generation is gathered, and a link then carries no more rows than lie beyond it"
        )

    def spread(self, packet: Packet, on_outcome: OnOutcome) -> None:
        self._submit(self._submission(packet.raw), on_outcome)

    def _on_submit(self, child: str, submit: Submit) -> None:
        self.convergecast.relay(child, submit.id, submit.hops, self._submission(submit.raw))

    def _submission(self, raw: bytes) -> Submission:
        return Submission(
            lambda parent, number, hops: self.host.send(parent, Submit(number, hops, raw)),
            partial(self._batches.admit, raw),
        )
