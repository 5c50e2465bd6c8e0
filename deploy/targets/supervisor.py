"""Process control for a mesh's nodes: local, in Compose, or under systemd over SSH."""

import asyncio
import contextlib
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from anyk.client.mesh_folder import MeshFolder
from anyk.common.errors import AnykError
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.database import FILE_NAME as STORE_FILE
from anyk.deploy.provision.bundles import service_name
from anyk.deploy.targets import compose, local
from anyk.deploy.targets.pis import DATA_DIR, ssh_command

_SSH_SESSIONS = 16


class Supervisor(ABC):
    """Starts, stops, kills and pauses nodes. Each method skips those already in that state."""

    @abstractmethod
    async def start(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def stop(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def kill(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def destroy(self, nodes: Sequence[str]) -> None:
        """Kills them and wipes their disks."""

    @abstractmethod
    async def pause(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def resume(self, nodes: Sequence[str]) -> None: ...

    def time_of_day(self) -> float:
        return time.time()


def supervisor_of(mesh: MeshFolder) -> Supervisor:
    return _Local(mesh) if mesh.config.runs_on == "local" else _remote(mesh)


async def bring_up(
    mesh: MeshFolder, nodes: Sequence[str], on_progress: OnProgress = ignore_progress
) -> list[str]:
    """Returns, once they are linked, those that were not running."""
    if mesh.config.runs_on == "local":
        return await local.up(mesh, nodes, on_progress)
    supervisor = _remote(mesh)
    running = await supervisor.running(nodes)
    await supervisor.start(nodes)
    await local.await_links(mesh, list(nodes), on_progress)
    return [node for node in nodes if node not in running]


def _remote(mesh: MeshFolder) -> "_Compose | _Systemd":
    return _Compose(mesh) if mesh.config.runs_on == "compose" else _Systemd(mesh)


class _OfFolder(Supervisor):
    def __init__(self, mesh: MeshFolder) -> None:
        self._mesh = mesh


class _Local(_OfFolder):
    async def start(self, nodes: Sequence[str]) -> None:
        await local.on_a_thread(local.launch, self._mesh, nodes)

    async def stop(self, nodes: Sequence[str]) -> None:
        await local.on_a_thread(local.down, self._mesh, nodes)

    async def kill(self, nodes: Sequence[str]) -> None:
        await local.on_a_thread(local.kill, self._mesh, nodes)

    async def destroy(self, nodes: Sequence[str]) -> None:
        await local.on_a_thread(local.destroy, self._mesh, nodes)

    async def pause(self, nodes: Sequence[str]) -> None:
        local.send_signal(self._mesh, nodes, signal.SIGSTOP)

    async def resume(self, nodes: Sequence[str]) -> None:
        local.send_signal(self._mesh, nodes, signal.SIGCONT)


class _Compose(_OfFolder):
    """Compose starts containers. The rest goes to Docker itself, which is much quicker."""

    async def start(self, nodes: Sequence[str]) -> None:
        is_first = not await self._listed("volume", "ls")
        whole = is_first or len(nodes) == len(self._mesh.members)
        services = [] if whole else ["--no-deps", *map(service_name, nodes)]
        await self._compose("up", "--detach", *services)

    async def stop(self, nodes: Sequence[str]) -> None:
        if len(nodes) == len(self._mesh.members):
            await self._compose("stop")
        else:
            await self._act(["stop"], nodes, "running", "paused")

    async def kill(self, nodes: Sequence[str]) -> None:
        await self._act(["kill"], nodes, "running", "paused")

    async def destroy(self, nodes: Sequence[str]) -> None:
        await self._act(["rm", "--force"], nodes)
        wanted = {f"{compose.project_name(self._mesh)}_{service_name(n)}-data" for n in nodes}
        if volumes := wanted & set(await self._listed("volume", "ls", "--format", "{{.Name}}")):
            await run("docker", "volume", "rm", *volumes)

    async def pause(self, nodes: Sequence[str]) -> None:
        await self._act(["pause"], nodes, "running")

    async def resume(self, nodes: Sequence[str]) -> None:
        await self._act(["unpause"], nodes, "paused")

    async def running(self, nodes: Sequence[str]) -> list[str]:
        return list(await self._containers(nodes, "running", "paused"))

    async def _act(self, verb: list[str], nodes: Sequence[str], *states: str) -> None:
        if containers := await self._containers(nodes, *states):
            await run("docker", *verb, *containers.values())

    async def _containers(self, nodes: Sequence[str], *states: str) -> dict[str, str]:
        layout = '{{.Label "com.docker.compose.service"}} {{.ID}}'
        filters = [f"--filter=status={state}" for state in states]
        found = map(str.split, await self._listed("ps", "--all", "--format", layout, *filters))
        node_of = {service_name(node): node for node in nodes}
        return {node_of[service]: container for service, container in found if service in node_of}

    async def _listed(self, *words: str) -> list[str]:
        ours = f"--filter=label=com.docker.compose.project={compose.project_name(self._mesh)}"
        return (
            await run("docker", *words, *["--quiet"] * ("--format" not in words), ours)
        ).splitlines()

    async def _compose(self, *words: str) -> None:
        program = ["docker", "compose"]
        if shutil.which("docker-compose"):
            try:
                await run(*program, "version")
            except AnykError:
                program = ["docker-compose"]
        file = self._mesh.path / compose.FILE_NAME
        await run(*program, "-p", compose.project_name(self._mesh), "-f", str(file), *words)


class _Systemd(_OfFolder):
    _KILL = "systemctl kill --signal=KILL anyk; systemctl stop anyk"

    async def start(self, nodes: Sequence[str]) -> None:
        await self._on_each(nodes, "systemctl start anyk")

    async def stop(self, nodes: Sequence[str]) -> None:
        await self._on_each(nodes, "systemctl stop anyk")

    async def kill(self, nodes: Sequence[str]) -> None:
        await self._on_each(nodes, self._KILL)

    async def destroy(self, nodes: Sequence[str]) -> None:
        wipe = f"rm -rf {DATA_DIR}/{STORE_FILE}* {DATA_DIR}/damaged-*"
        await self._on_each(nodes, f"{self._KILL} && {wipe}")

    async def pause(self, nodes: Sequence[str]) -> None:
        await self._signal(nodes, "STOP")

    async def resume(self, nodes: Sequence[str]) -> None:
        await self._signal(nodes, "CONT")

    async def _signal(self, nodes: Sequence[str], name: str) -> None:
        script = f"! systemctl is-active --quiet anyk || systemctl kill --signal={name} anyk"
        await self._on_each(nodes, script)

    async def running(self, nodes: Sequence[str]) -> list[str]:
        active: list[str] = []
        # One that cannot be reached is reported by what comes next.
        with contextlib.suppress(AnykError):
            await self._on_each(nodes, "systemctl is-active --quiet anyk", active.append)
        return active

    async def _on_each(
        self, nodes: Sequence[str], script: str, on_success: Callable[[str], None] = lambda _: None
    ) -> None:
        """Runs the script on every host, even if some are unreachable, then reports failures."""
        sessions = asyncio.Semaphore(_SSH_SESSIONS)

        async def failure_on(node: str) -> str | None:
            try:
                async with sessions:
                    await run(*ssh_command(self._mesh, node, script))
            except AnykError as error:
                return f"node {node}: {error}"
            on_success(node)
            return None

        if failures := list(filter(None, await asyncio.gather(*map(failure_on, nodes)))):
            more = f" (and {len(failures) - 1} more)" if failures[1:] else ""
            raise AnykError(failures[0] + more)


async def run(*command: str) -> str:
    try:
        done = await asyncio.to_thread(
            subprocess.run, command, stdin=subprocess.DEVNULL, capture_output=True, check=False
        )
    except FileNotFoundError:
        raise AnykError(f"this needs {command[0]}; install it") from None
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().splitlines()[-2:]
        raise AnykError(f"{command[0]} failed: {' '.join(last_words)}")
    return done.stdout.decode(errors="replace")
