"""Changes a TOML file's values, and leaves its comments and its layout as the user has them."""

from collections.abc import MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from anyk.common.errors import InputError
from anyk.common.tables.text import read_text


def rewritten(path: Path, heading: str, content: dict[str, Any]) -> str:
    """The text of that file with this content. A new or unreadable file gets the heading."""
    try:
        document = tomlkit.parse(read_text(path)) if path.is_file() else None
    except (TOMLKitError, InputError):
        document = None
    if document is None:
        return f"# {heading}\n\n{tomlkit.dumps(content)}"
    _update(document, content)
    return document.as_string()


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
