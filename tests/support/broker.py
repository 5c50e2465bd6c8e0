import select
import signal
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

from bench import mosquitto
from support import require


class Mosquitto(mosquitto.Mosquitto):
    def __init__(self, *arguments):
        require(mosquitto.PROGRAM, "mosquitto and mosquitto-clients")
        super().__init__(*arguments)

    @contextmanager
    def frozen(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)


class OldBroker(socketserver.ThreadingTCPServer):
    """A proxy that answers MQTT 5 with `refusal`, and closes when a client sends `forbidden`."""

    daemon_threads = True

    def __init__(self, broker, refusal=b""):
        super().__init__(("127.0.0.1", 0), None)
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.forbidden, self.closures = None, 0
        self._broker, self._refusal = broker, refusal
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def finish_request(self, near, _):
        address = self._broker.host, self._broker.port
        with suppress(OSError), socket.create_connection(address) as far:
            source, data = near, near.recv(65536)
            if b"MQTT\x05" in data:
                near.sendall(self._refusal)
                return
            while data:
                if source is near and self.forbidden and self.forbidden in data:
                    self.closures += 1
                    return
                (far if source is near else near).sendall(data)
                source = select.select([near, far], [], [])[0][-1]
                data = source.recv(65536)
