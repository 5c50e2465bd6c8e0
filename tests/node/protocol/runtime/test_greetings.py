from msgspec import Raw

from anyk.common.encoding import encode
from anyk.common.wire.requests import WIRE_VERSION
from anyk.node.protocol.runtime.stream import WELCOME, Frame, Stream


def test_a_late_welcome_acknowledges_no_segment():
    stream = Stream(1, 2)
    stream.queue(Raw(encode("lost on the way")), False)
    stream.frames()
    stream.receive(Frame(WIRE_VERSION, WELCOME, 2, 1, 0, 0, 0, early=2**32 - 1, segment=2))
    assert stream.awaits_acknowledgement
