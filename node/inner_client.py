"""A client inside the daemon. Like any client, it gets replies only after the commit."""

from collections.abc import Callable

from anyk.common.net.rpc import Client

# ZeroMQ never gives a connection an empty routing id.
INNER_CLIENT_ID = b""


class InnerClient(Client):
    """Calls the local node without a socket, for MQTT intake and the embedded API."""

    def __init__(self, node: str, on_call: Callable[[bytes, bytes], None]) -> None:
        super().__init__(node, "this process")
        self.deliver = self._on_result
        self._on_call = on_call

    def close(self) -> None:
        self.is_connected = False

    async def _dial(self) -> None:
        self._on_connected()

    def _send(self, frame: bytes) -> None:
        self._on_call(INNER_CLIENT_ID, frame)
