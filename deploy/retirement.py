"""Takes a node out of service without losing anything that was spread."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, suppress
from random import Random

from anyk.client.handover import check_can_do_without, hand_over, hand_over_since
from anyk.client.mesh_folder import MeshFolder
from anyk.client.repair import repair_mesh
from anyk.client.status import describe_all, stored_files
from anyk.client.upload import spread_all
from anyk.collector.files.inventory import StoredFile
from anyk.common.backoff import waits
from anyk.common.errors import AnykError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress
from anyk.common.wire.requests import Describe, Description, Seal
from anyk.deploy.membership import check_removal
from anyk.deploy.targets.supervisor import Supervisor

# Gives a progress callback for the step with this label.
Steps = Callable[[str], AbstractContextManager[OnProgress]]

# If the command dies half way, the source takes readings again after this long.
_CLOSED_S = 300.0
_CUSTODY_S, _POLL_S = 60.0, 0.5


async def stop_for_removal(
    mesh: Mesh,
    supervisor: Supervisor,
    node: str,
    steps: Steps,
    rng: Random,
    *,
    force: bool,
    is_blank: bool,
    on_warning: Callable[[str], None],
) -> list[StoredFile]:
    """All of a removal but the change of the map. Returns the files that then lack a holder.

    Nothing is handed over from a blank disk, or with `force`, which also makes a failure to stop
    the node a mere warning.
    """
    check_removal(mesh, node, may_split=force)
    files = []
    try:
        if force or is_blank:
            await supervisor.stop([node])
        else:
            files = await stop_for_good(mesh, supervisor, node, steps, rng)
    except AnykError as error:
        if not force:
            raise AnykError(f"{error}. Nothing was changed; --force retires it as it is") from None
        on_warning(f"It could not be stopped: {error}")
    return [each for each in files if not each.entry.code.is_mesh_wide]


def has_blank_disk(mesh: MeshFolder, node: str) -> bool:
    """Only a node of this machine can be seen to."""
    return mesh.config.runs_on == "local" and not any(mesh.data_dir(node).glob("*"))


async def stop_for_good(
    mesh: Mesh, supervisor: Supervisor, node: str, steps: Steps, rng: Random
) -> list[StoredFile]:
    """Hands over its data, and stops it. Returns the files of which it held a fragment.

    If it raises AnykError, the node runs as before, and the others have only gained rows.
    """
    is_source, is_storage = mesh.members[node].source, mesh.members[node].storage
    copied_at = None
    if is_source:
        with steps("Spreading its readings"):
            await spread_all(mesh, node)
    # Where a mesh compacts, a source has its own copies, which may be the last.
    if is_storage or (is_source and mesh.config.mesh.compact_after_s):
        with steps("Handing over its rows") as on_progress:
            copied_at = await hand_over(mesh, node, on_progress, rng)
    files = await _files_it_can_leave(mesh, node, steps, rng)
    try:
        if is_source:
            # What it has acknowledged meanwhile, and nothing after that.
            await spread_all(mesh, node, closes_for_s=_CLOSED_S)
        await _await_custody(mesh, node)
        if copied_at:
            await hand_over_since(mesh, node, copied_at)
        await _stop_and_check(mesh, supervisor, node)
    except BaseException:
        if is_source and mesh.may_be_up(node):
            with suppress(AnykError), closing(mesh.client(node)) as client:
                await client.call(Seal(closes_for_s=0), Description)
        raise
    return files


async def _files_it_can_leave(mesh: Mesh, node: str, steps: Steps, rng: Random) -> list[StoredFile]:
    files = await _files_kept_by(mesh, node)
    if any(each.margin < 1 for each in files):
        with steps("Repairing its files") as on_progress:
            await repair_mesh(mesh, on_progress, rng)
        files = await _files_kept_by(mesh, node)
    if frail := next((each for each in files if each.margin < 1), None):
        raise AnykError(f"file {frail.entry.name!r} cannot do without it; add a node first")
    return files


async def _files_kept_by(mesh: Mesh, node: str) -> list[StoredFile]:
    return [
        each
        for each in await stored_files(mesh)
        if node in (each.intact if each.entry.code.is_mesh_wide else each.holders)
    ]


async def _await_custody(mesh: Mesh, node: str) -> None:
    """Its neighbours keep their own copies, but may not be awake for long enough to spread them."""
    if not mesh.may_be_up(node):
        return
    with suppress(AnykError, TimeoutError), closing(mesh.client(node)) as client:
        async with asyncio.timeout(_CUSTODY_S):
            for wait_s in waits(_POLL_S, _CUSTODY_S / 10):
                if not (await client.call(Describe(is_brief=True), Description)).packets_in_custody:
                    return
                await asyncio.sleep(wait_s)


async def _stop_and_check(mesh: Mesh, supervisor: Supervisor, node: str) -> None:
    """Another node may die, or a packet may count on this one, until the moment that it stops."""
    before = await describe_all(mesh)
    if mesh.members[node].source:
        # A restart meanwhile would have opened it to readings again.
        await spread_all(mesh, node, closes_for_s=_CLOSED_S)
    await supervisor.stop([node])
    try:
        if mesh.members[node].storage:
            await check_can_do_without(mesh, node, before)
    except BaseException:
        if node in before:
            await supervisor.start([node])
        raise
