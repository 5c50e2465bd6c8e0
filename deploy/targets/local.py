"""Starts and stops a mesh's daemons on this machine."""

import asyncio
import contextlib
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator

from anyk.client.mesh_folder import LOG_FILE, MeshFolder
from anyk.client.status import Watch
from anyk.common.config.schema import LOOPBACK, split_address
from anyk.common.errors import AnykError, InputError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.database import FILE_NAME
from anyk.deploy.provision import ports
from anyk.deploy.provision.folder import move_nodes

_PORT_ATTEMPTS = 3
_LINK_PATIENCE_S = 30.0
_STOP_PATIENCE_S = 15.0
_POLL_S = 0.05

_Verb = Callable[[MeshFolder, Collection[str]], object]


async def up(
    mesh: MeshFolder, nodes: Collection[str], on_progress: OnProgress = ignore_progress
) -> list[str]:
    """Starts those not running and returns them once linked. On failure, none of them is left."""
    async with _awaited_turn(mesh):
        mesh.reload()
        starting = [node for node in dict.fromkeys(nodes) if mesh.pid(mesh.member(node).id) is None]
        starting = [node for node in starting if not mesh.is_revoked(node)]
        # A second daemon with the same key would split the mesh in two.
        with contextlib.closing(Watch(mesh)) as watch:
            unseen = await watch.describe(list(filter(mesh.may_run_unseen, starting)))
        starting = [node for node in starting if node not in unseen]
        try:
            await on_a_thread(_launch, mesh, starting)
            await await_links(mesh, starting, on_progress)
        except BaseException:
            await on_a_thread(down, mesh, starting)
            raise
    return starting


async def on_a_thread(verb: _Verb, mesh: MeshFolder, nodes: Collection[str]) -> None:
    """Runs `verb` on a thread. Threads cannot be stopped, so cancelling waits for it to end."""
    try:
        work = asyncio.get_running_loop().run_in_executor(None, verb, mesh, nodes)
    except RuntimeError:
        # An interpreter that is exiting starts no threads, but its daemons must still be stopped.
        verb(mesh, nodes)
        return
    try:
        await asyncio.shield(work)
    except asyncio.CancelledError:
        while not work.done():
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.wait([work])
        work.exception()  # Otherwise asyncio would log it as overlooked.
        raise


def launch(mesh: MeshFolder, nodes: Collection[str]) -> None:
    """Starts those not running, and returns once they listen."""
    with turn(mesh):
        _launch(mesh, [node for node in nodes if mesh.pid(node) is None])


def down(mesh: MeshFolder, nodes: Collection[str]) -> list[str]:
    """Stops those that are running, and returns them."""
    running = send_signal(mesh, nodes, signal.SIGTERM)
    # A paused daemon cannot act on the first signal without this one.
    send_signal(mesh, running, signal.SIGCONT)
    if not _await_exit(mesh, running):
        kill(mesh, running)
    return running


def kill(mesh: MeshFolder, nodes: Collection[str]) -> None:
    if not _await_exit(mesh, send_signal(mesh, nodes, signal.SIGKILL)):
        raise AnykError("some daemons outlast SIGKILL; their disk may be hanging")


def destroy(mesh: MeshFolder, nodes: Collection[str]) -> None:
    """Kills nodes and deletes their data."""
    refuse_own(mesh, nodes)
    kill(mesh, nodes)
    for node in nodes:
        # Only what a daemon writes, since `data_dir` may name a folder that holds more.
        folder = mesh.data_dir(node)
        for aside in folder.glob("damaged-*"):
            shutil.rmtree(aside)
        for file in folder.glob(f"{FILE_NAME}*"):
            file.unlink()


def refuse_own(mesh: MeshFolder, nodes: Collection[str]) -> None:
    if own := [node for node in nodes if mesh.pid(node) == os.getpid()]:
        raise InputError(f"node {own[0]} runs inside this program; leave its `with` block first")


def send_signal(mesh: MeshFolder, nodes: Collection[str], number: signal.Signals) -> list[str]:
    signalled = []
    for node in nodes:
        # A program that runs a node inside itself stops that one itself.
        if (pid := mesh.pid(node)) and pid != os.getpid():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)
                signalled.append(node)
    return signalled


@contextlib.contextmanager
def turn(mesh: MeshFolder, *, waits: bool = True) -> Iterator[None]:
    """Locks the mesh folder. Otherwise concurrent `up`s would see each other's ports as taken."""
    descriptor = os.open(mesh.path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        yield
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def _awaited_turn(mesh: MeshFolder) -> AsyncIterator[None]:
    """Polls for the lock without blocking, since a task of the same loop may hold it."""
    with contextlib.ExitStack() as stack:
        while True:
            try:
                stack.enter_context(turn(mesh, waits=False))
                break
            except BlockingIOError:
                await asyncio.sleep(_POLL_S)
        yield


def _await_exit(mesh: MeshFolder, nodes: list[str]) -> bool:
    deadline = time.monotonic() + _STOP_PATIENCE_S
    while (nodes := [node for node in nodes if mesh.pid(node)]) and time.monotonic() < deadline:
        time.sleep(_POLL_S / 5)
    return not nodes


def _launch(mesh: MeshFolder, nodes: Collection[str]) -> None:
    for attempt in range(1, _PORT_ATTEMPTS + 1):
        busy = []
        for node, answer in _fork_daemons(mesh, nodes).items():
            is_local = split_address(mesh.members[node].address)[0] == LOOPBACK
            if answer["port_is_busy"] and is_local and attempt < _PORT_ATTEMPTS:
                busy.append(node)
            elif answer["error"]:
                raise AnykError(f"node {node} did not start: {answer['error']}")
        if not busy:
            return
        _await_exit(mesh, busy)
        taken = {member.address for member in mesh.members.values()}
        move_nodes(mesh, dict(zip(busy, ports.free_addresses(len(busy), taken), strict=True)))
        neighbors = {other for node in busy for other in mesh.members[node].neighbors}
        send_signal(mesh, neighbors, signal.SIGHUP)
        nodes = busy


def _fork_daemons(mesh: MeshFolder, nodes: Collection[str]) -> dict[str, dict[str, object]]:
    if not nodes:
        return {}
    node_of = {str(mesh.config_file(node)): node for node in nodes}
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "anyk.deploy.targets.launcher", *node_of],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as launcher:
        try:
            output, complaints = launcher.communicate()
        except BaseException:
            # Until a daemon has answered, it may not have a pid file to be stopped by.
            launcher.communicate()
            raise
    answers = {node_of[line["config"]]: line for line in map(json.loads, output.splitlines())}
    if silent := [node for node in nodes if node not in answers]:
        last_words = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        log = mesh.folder_of(silent[0]) / LOG_FILE
        raise AnykError(f"node {silent[0]} died as it started: {last_words or f'see {log}'}")
    return answers


async def await_links(mesh: MeshFolder, started: list[str], on_progress: OnProgress) -> None:
    """Waits until each started node and each neighbour that answers see one another."""
    nearby = {*started, *(other for node in started for other in mesh.members[node].neighbors)}
    asking = [node for node in nearby if mesh.may_be_up(node)]
    linked: dict[str, list[str]] = {}
    impaired: set[frozenset[str]] = set()
    fewest, deadline = None, 0.0
    with contextlib.closing(Watch(mesh)) as watch:
        while True:
            answers = await watch.describe(asking)
            for node, answer in answers.items():
                linked[node] = answer.linked
                if faults := answer.impairments:
                    impaired.update(
                        frozenset((node, other)) for other in (*faults.cut, *faults.links)
                    )
            missing = [
                (node, other)
                for node in started
                for other in mesh.members[node].neighbors
                if other in linked
                and frozenset((node, other)) not in impaired
                and not (other in linked.get(node, ()) and node in linked[other])
            ] + [(node, node) for node in started if node not in linked]
            on_progress(len(started) - len({node for node, _ in missing}), len(started))
            if not missing:
                return
            if fewest is None or len(missing) < fewest:
                fewest, deadline = len(missing), time.monotonic() + _LINK_PATIENCE_S
            dead = [node for node in started if not mesh.may_be_up(node)]
            if dead or time.monotonic() > deadline:
                node, other = (dead[0], dead[0]) if dead else missing[0]
                cause = "does not answer" if node == other else f"cannot link to node {other}"
                log = (
                    mesh.folder_of(node) / LOG_FILE if mesh.config.runs_on == "local" else "its log"
                )
                raise AnykError(f"node {node} {cause}; see {log}")
            asking = list({node for pair in missing for node in pair})
            await asyncio.sleep(4 * _POLL_S)
