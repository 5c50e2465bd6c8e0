"""Backs up a mesh folder's keys and configs, and makes the folder again from them."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from anyk.client import mesh_folder as names
from anyk.client.mesh_folder import MeshFolder
from anyk.common.atomic_write import check_writable, replacing, sync_folder
from anyk.common.config.schema import RULINGS_FILE, NodeConfig, load
from anyk.common.errors import InputError
from anyk.deploy.provision.folder import write_rulings
from anyk.deploy.provision.vault import Vault
from anyk.deploy.targets import compose, local

# Called only once all else is known to be in order, since it may ask the user.
AskPassphrase = Callable[[], str]


@dataclass
class Contents:
    """What goes into a backup."""

    # By their paths in the mesh folder.
    files: dict[str, bytes]
    # Those of nodes that are not in the mesh folder. The nodes run on, but cannot be set up anew.
    left_out: list[Path]


def back_up(mesh: MeshFolder, file: Path, ask: AskPassphrase) -> Contents:
    """It never replaces a file, which may be the only copy of some keys."""
    _check_is_new(file)
    check_writable(file)
    _check_keys(mesh)
    passphrase = ask()
    with local.turn(mesh):
        mesh.reload()
        contents = _contents(mesh)
    data = Vault.lock(contents.files, passphrase).to_bytes()
    _check_is_new(file)
    _write(file, data)
    return contents


def recover(path: Path, file: Path, ask: AskPassphrase) -> tuple[MeshFolder, int]:
    """Writes the files that the folder lacks, and says how many those were. Safe to repeat.

    If a file is there and differs, it writes none.
    """
    if os.path.lexists(path) and not path.is_dir():
        raise InputError(f"{path} is not a folder; choose a new one")
    files = Vault.read(file).unlock(ask())
    if names.MESH_FILE not in files or not all(map(_is_inside, files)):
        raise InputError(f"{file} does not hold a mesh folder; use another backup")
    lacking = []
    for name, data in files.items():
        if not os.path.lexists(target := path / name):
            lacking.append(name)
        elif not (target.is_file() and target.read_bytes() == data):
            raise InputError(
                f"{target} differs from the one in the backup, and may be newer; recover into a "
                "new folder, and copy what you lack from there"
            )
    was_lost = names.MESH_FILE in lacking
    # mesh.toml comes last, so that no command takes half a folder for a mesh.
    for name in sorted(lacking, key=lambda name: name == names.MESH_FILE):
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        _write(path / name, files[name])
    mesh = MeshFolder(path)
    rulings = mesh.keys.signed_by(mesh.authority)
    for folder in filter(Path.is_dir, map(mesh.folder_of, mesh.members)):
        if not (folder / RULINGS_FILE).exists():
            write_rulings(folder, rulings)
        if was_lost and mesh.config.runs_on == "local" and not (folder / names.PID_FILE).exists():
            (folder / names.PID_FILE).touch()
    return mesh, len(lacking)


def _check_is_new(file: Path) -> None:
    if os.path.lexists(file):
        raise InputError(f"{file} exists, and a backup replaces nothing; choose a new name")


def _check_keys(mesh: MeshFolder) -> None:
    """A backup that lacks a key in force would only seem to be one."""
    _ = mesh.authority, mesh.operator
    mesh.key_in_force(names.COLLECTOR_KEY_FILE, mesh.keys.collector)
    mesh.key_in_force(
        names.SENDER_KEY_FILE, mesh.keys.line_of(bytes.fromhex(mesh.config.sender_key))
    )


def _contents(mesh: MeshFolder) -> Contents:
    _check_keys(mesh)
    found = Contents({}, [])
    optional = (mesh.path / name for name in (compose.FILE_NAME, compose.SETTINGS_FILE))
    own = [
        *(mesh.path / n for n in (*names.KEY_FILES, names.MESH_FILE)),
        *filter(Path.exists, optional),
    ]
    for file in *own, *(file for node in mesh.members for file in _files_of(mesh, node)):
        name = os.path.relpath(file, mesh.path)
        if _is_inside(name) and file.is_file():
            found.files[name] = file.read_bytes()
        else:
            found.left_out.append(file)
    return found


def _files_of(mesh: MeshFolder, node: str) -> Iterator[Path]:
    """Its config, and the files that this names."""
    yield mesh.config_file(node)
    named: list[Path | None] = [NodeConfig.model_fields["key_file"].default]
    with suppress(InputError):
        config = load(NodeConfig, mesh.config_file(node))
        named = [config.key_file]
        if mqtt := config.mqtt:
            named += mqtt.password_file, mqtt.ca_file, mqtt.cert_file
    yield from (mesh.folder_of(node) / each for each in named if each)


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not (path.is_absolute() or ".." in path.parts or "\0" in name)


def _write(file: Path, data: bytes) -> None:
    with replacing(file, 0o600) as output:
        output.write(data)
    sync_folder(file.resolve().parent)
