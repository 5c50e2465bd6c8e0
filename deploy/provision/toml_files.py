"""Changes a TOML file's values, and leaves its comments and its layout as the user has them."""

import logging
from collections.abc import MutableMapping
from itertools import count
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from anyk.common.atomic_write import replacing
from anyk.common.errors import InputError
from anyk.common.tables.text import read_text

log = logging.getLogger(__name__)


def rewritten(path: Path, heading: str, content: dict[str, Any]) -> str:
    """The text of that file with this content. A new file gets the heading.

    So does one that is not TOML, of which a copy is first set aside.
    """
    if path.is_file():
        try:
            document = tomlkit.parse(read_text(path))
        except (TOMLKitError, InputError) as error:
            _set_aside(path, str(error))
        else:
            _update(document, content)
            return document.as_string()
    return f"# {heading}\n\n{tomlkit.dumps(content)}"


def _set_aside(path: Path, cause: str) -> None:
    names = (path.with_name(f"{path.name}.invalid-{number}") for number in count(1))
    copy = next(name for name in names if not name.exists())
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # It may hold a password.
    with replacing(copy, 0o600) as file:
        file.write(data)
    log.warning("%s is not valid TOML (%s). Wrote it afresh; yours is now %s", path, cause, copy)


def _update(table: MutableMapping[str, Any], content: dict[str, Any]) -> None:
    # Keys are read in any case.
    spelling = {key.lower(): key for key in table}
    for key in spelling.keys() - {key.lower() for key in content}:
        del table[spelling[key]]
    for key, value in content.items():
        key = spelling.get(key.lower(), key)
        old = table.get(key)
        if isinstance(old, MutableMapping) and isinstance(value, dict):
            _update(old, value)
        elif _has_ids(old) and _has_ids(value):
            _update_by_id(old, value)
        elif old != (list(value) if isinstance(value, tuple) else value):
            table[key] = value


def _has_ids(value: Any) -> bool:
    is_list = isinstance(value, list) and bool(value)
    return is_list and all(isinstance(each, MutableMapping) and "id" in each for each in value)


def _update_by_id(tables: Any, content: list[dict[str, Any]]) -> None:
    """Nodes and neighbours keep their places, and new ones come last."""
    due = {str(each["id"]): each for each in content}
    for place in reversed(range(len(tables))):
        if (new := due.pop(str(tables[place]["id"]), None)) is None:
            del tables[place]
        else:
            _update(tables[place], new)
    for new in due.values():
        tables.append(new)
