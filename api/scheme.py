"""What a scheme of your own is made of. docs/api.md names the members that it may rely on."""

from anyk.common.errors import DamagedError
from anyk.common.packets import Packet
from anyk.common.settings import Model as Options
from anyk.common.settings import Parameters
from anyk.node.protocol.host import Host, Message
from anyk.node.protocol.scheme import OnOutcome, Outcome, Scheme, Verdict
from anyk.node.protocol.shelf import Shelf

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
