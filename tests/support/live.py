"""Real daemons, driven through the command line."""

import asyncio
import json
import shutil
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import psutil

from anyk.client.mesh_folder import MeshFolder
from anyk.common.config.schema import NodeConfig, load
from anyk.common.wire.requests import Describe, Description
from anyk.deploy.targets import local

ANYK = [sys.executable, "-P", "-m", "anyk"]


def anyk(*words, status=0, stdin=None):
    done = subprocess.run([*ANYK, *map(str, words)], capture_output=True, input=stdin)
    assert done.returncode in (status if isinstance(status, tuple) else [status]), (
        done.stderr.decode()
    )
    assert b"Traceback" not in done.stderr
    return done


def wait_for(condition, patience_s=90, every_s=0.02):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(every_s)
    return result


def has_ended(process):
    """An orphan stays a zombie where nothing reaps it."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def processes_naming(path):
    found = psutil.process_iter(["cmdline"])
    return [each for each in found if str(path) in " ".join(each.info["cmdline"] or ())]


class LiveMesh(MeshFolder):
    def run(self, command, *words, **options):
        return anyk(command, self.path, *words, **options)

    def run_in(self, group, command, *words):
        return anyk(group, command, self.path, *words)

    def up(self, *nodes):
        asyncio.run(local.up(self, nodes or list(self.members)))
        return self

    def config_of(self, node):
        return load(NodeConfig, self.config_file(node))

    def status(self):
        return json.loads(self.run("status", "--json").stdout)

    def call(self, node, request, expected):
        async def ask():
            with closing(self.client(node)) as client:
                return await client.call(request, expected)

        return asyncio.run(ask())

    def describe(self, node):
        return self.call(node, Describe(), Description)

    def send(self, lines, *flags, **options):
        """Each line starts with its source's id."""
        return self.run("send", "-", "--by", 1, *flags, stdin=b"\n".join(lines), **options)

    def collect(self, *via, disks=(), status=0):
        flags = [word for node in via for word in ("--via", node)]
        flags += [word for node in disks for word in ("--from-disk", self.data_dir(node))]
        return sorted(self.run("collect", *flags, status=status).stdout.splitlines())

    def keep_only(self, *survivors):
        local.destroy(self, [node for node in self.members if node not in survivors])


def with_keys_only(mesh, folder, *names):
    """The mesh as seen from a machine that has only these keys."""
    folder.mkdir()
    for name in ("mesh.toml", *names):
        shutil.copy(mesh.path / name, folder)
    (folder / "nodes").symlink_to(mesh.path / "nodes")
    return LiveMesh(folder)


def lines_for(sources, each, rng, size=8):
    return sorted(
        f"{source} {index} {rng.randbytes(size).hex()}".encode()
        for source in sources
        for index in range(each)
    )


def fetch(address, path):
    """The status and the text, or no status while nothing listens."""
    connection = HTTPConnection(address)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


@contextmanager
def running(*words, **options):
    with subprocess.Popen([*ANYK, *map(str, words)], **options) as process:
        try:
            yield process
        finally:
            process.kill()
