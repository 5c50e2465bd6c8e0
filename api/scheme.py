"""The public names for writing a storage scheme. docs/api.md lists their stable members."""

from anyk.common.config.settings import Model as Options
from anyk.common.config.settings import Parameters
from anyk.common.data.packets import Packet
from anyk.common.errors import DamagedError
from anyk.node.protocol.runtime.host import Host, Message
from anyk.node.protocol.spread.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.store.row_store import RowStore as Shelf

__all__ = [
    "DamagedError",
    "Host",
    "Message",
    "OnOutcome",
    "Options",
    "Outcome",
    "Packet",
    "Parameters",
    "Scheme",
    "Shelf",
    "Verdict",
]
