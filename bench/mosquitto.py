"""Runs a private Mosquitto broker on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

from anyk.common.config.schema import split_address
from anyk.deploy.provision.ports import free_addresses

PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")


class Mosquitto:
    def __init__(self, folder: Path, *settings: str) -> None:
        (self.address,) = free_addresses(1)
        self.host, self.port = split_address(self.address)
        self._config = folder / "mosquitto.conf"
        lines = [
            f"listener {self.port} {self.host}",
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {folder}/",
            "max_queued_messages 1000000",
            *(settings or ["allow_anonymous true"]),
        ]
        self._config.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self) -> None:
        command = [str(PROGRAM), "-c", str(self._config)]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        while self._process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex((self.host, self.port)) == 0:
                    return
            time.sleep(0.01)
        raise RuntimeError(f"mosquitto does not start with {self._config}")

    def close(self) -> None:
        self._process.terminate()
        self._process.wait()

    def publish(self, topic: str, payload: bytes, *flags: str, as_lines: bool = False) -> None:
        command = ["mosquitto_pub", "-h", self.host, "-p", str(self.port), "-q", "1", "-t", topic]
        how = "-l" if as_lines else "-s" if payload else "-n"
        subprocess.run([*command, how, *flags], input=payload, check=True)
