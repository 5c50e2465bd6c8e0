"""Hosts on one private link: network namespaces, joined by a bridge in a namespace of its own."""

import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from support import require
from support.containers import run

SILENT_NAME_SERVER = Path(__file__).with_name("silent_name_server.py")


class Link(ExitStack):
    def __init__(self):
        super().__init__()
        self._name = f"anyk-{secrets.token_hex(3)}"
        self._hosts = 0
        can_try = shutil.which("ip") and os.geteuid() == 0
        is_made = can_try and not subprocess.call(["ip", "netns", "add", self._name])
        require(is_made, "iproute2, and the right to make network namespaces")
        self.callback(run, "ip", "netns", "delete", self._name)
        run("ip", "-n", self._name, "link", "add", "hub", "up", "type", "bridge")

    def add_host(self):
        """Its address, and the words that run a command on it."""
        self._hosts += 1
        host, port, address = (
            f"{self._name}-{self._hosts}",
            f"p{self._hosts}",
            f"10.77.0.{self._hosts}",
        )
        run("ip", "netns", "add", host)
        self.callback(run, "ip", "netns", "delete", host)
        pair = ["type", "veth", "peer", "eth0", "netns", host]
        run("ip", "-n", self._name, "link", "add", port, "up", "master", "hub", *pair)
        run("ip", "-n", host, "address", "add", f"{address}/24", "dev", "eth0")
        for interface in ("lo", "eth0"):
            run("ip", "-n", host, "link", "set", interface, "up")
        return address, ["ip", "netns", "exec", host]

    def add_link_local_host(self, interface):
        """One with no other address: fe80::N, and the words that run a command on it."""
        _, on_host = self.add_host()
        address = f"fe80::{self._hosts}"
        run(*on_host, "ip", "address", "flush", "dev", "eth0")
        run(*on_host, "ip", "link", "set", "eth0", "down")
        run(*on_host, "ip", "link", "set", "eth0", "name", interface, "up")
        run(*on_host, "ip", "address", "add", f"{address}/64", "dev", interface, "nodad")
        return address, on_host

    def start(self, *command, **options):
        process = self.enter_context(subprocess.Popen(list(map(str, command)), **options))
        self.callback(process.kill)
        return process
