"""Keeps a forked child from touching the nodes that run inside its parent."""

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path

from anyk.common.errors import AnykError

# Each with the port that it listens on.
running_nodes: dict[object, int] = {}


def inherited(node: str) -> AnykError:
    return AnykError(
        f"node {node} runs in the process from which this one was forked; "
        "send to it through a Mesh, or from that process"
    )


def _abandon_nodes() -> None:
    for node in running_nodes:
        # Never freed, not even at exit: closing its store would delete the parent's log, and
        # closing its sockets would take them out of the event loop that both processes share.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(node))
    if running_nodes:
        with suppress(OSError):
            _let_go_of(set(running_nodes.values()))
    running_nodes.clear()


def _let_go_of(ports: set[int]) -> None:
    """Otherwise a node's port would stay taken for as long as the child lives."""
    with Path(os.devnull).open("rb") as nothing:
        for descriptor in [int(path.name) for path in Path("/proc/self/fd").iterdir()]:
            with suppress(OSError):
                found = socket.socket(fileno=descriptor)
                try:
                    is_tcp = found.proto == socket.IPPROTO_TCP
                    if is_tcp and found.getsockname()[1] in ports:
                        # Replaced and not closed, so that nothing else is given its number.
                        os.dup2(nothing.fileno(), descriptor, inheritable=False)
                finally:
                    found.detach()


os.register_at_fork(after_in_child=_abandon_nodes)
