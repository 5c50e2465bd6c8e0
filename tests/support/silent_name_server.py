"""A name server on loopback that never answers. It lists what it is asked in the given file."""

import socket
import sys
from pathlib import Path

with socket.socket(type=socket.SOCK_DGRAM) as server:
    server.bind(("127.0.0.1", 53))
    with Path(sys.argv[1]).open("wb", buffering=0) as asked:
        while query := server.recv(512):
            # The name's first label follows a header of 12 bytes, and its length.
            asked.write(query[13 : 13 + query[12]] + b"\n")
