"""A folder is stored as one file for each file in it, named FOLDER/path/inside."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO, NoReturn

from anyk.client.files import Opener, check_name
from anyk.collector.collect import Origin
from anyk.collector.files.inventory import Inventory
from anyk.collector.files.retrieval import NoSuchFileError, retrieve
from anyk.common.atomic_write import replacing
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.progress import OnProgress, ignore_progress
from anyk.common.storage.manifest import Entry
from anyk.common.words import count


@dataclass
class FolderContents:
    """The files of a folder, by their names in the mesh."""

    files: dict[str, Opener] = field(default_factory=dict)
    # Pipes, devices, broken links and links to folders.
    left_out: list[Path] = field(default_factory=list)


def contents_of(folder: Path, name: str) -> FolderContents:
    found, prefix = FolderContents(), check_name(name).removesuffix("/")
    for parent, folders, files in os.walk(folder, onerror=_cannot_read):
        folders.sort()
        found.left_out += (path for each in folders if (path := Path(parent, each)).is_symlink())
        for path in (Path(parent, each) for each in sorted(files)):
            if not path.is_file():
                found.left_out.append(path)
                continue
            try:
                inner = check_name(f"{prefix}/{path.relative_to(folder).as_posix()}")
            except InputError as error:
                raise InputError(f"{error}; rename {os.fspath(path)!a}") from None
            found.files[inner] = partial(open_to_read, path)
    if not found.files:
        raise InputError(f"the folder {folder} has no files")
    return found


def open_to_read(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        _cannot_read(error)


async def get_folder(
    mesh: Mesh,
    name: str,
    destination: Path,
    origin: Origin,
    on_progress: OnProgress = ignore_progress,
    problems: list[str] | None = None,
) -> list[Entry]:
    """Writes each file that it can, whole, and then fails if it could not write all."""
    inventory, written, failures = Inventory(mesh), [], []
    inventory.problems = [] if problems is None else problems
    async with origin.holders(mesh) as holders:
        await inventory.take(holders)
        if not (files := inventory.inside(check_name(name))):
            if name in inventory.files:
                raise InputError(f"{name!r} is a file, and {destination} is a folder; name a file")
            raise NoSuchFileError(inventory, name)
        for done, inner in enumerate(files):
            on_progress(done, len(files))
            whole_name = f"{name.removesuffix('/')}/{inner}"
            try:
                with replacing(_prepared(destination, inner)) as output:
                    written.append(await retrieve(inventory, whole_name, output))
            except (AnykError, OSError) as error:
                failures.append(f"{whole_name!r} was not written: {error}")
    if failures:
        inventory.problems += failures[1:]
        raise AnykError(f"got {len(written):,} of {count(len(files), 'file')}. {failures[0]}")
    return written


def _prepared(destination: Path, inner: str) -> Path:
    """A name is any text, so one that would lead out of the folder is refused."""
    if "\0" in inner or not {"", ".", ".."}.isdisjoint(inner.split("/")):
        raise InputError("its name is no path inside the folder; get it by itself")
    path = destination / inner
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _cannot_read(error: OSError) -> NoReturn:
    raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
