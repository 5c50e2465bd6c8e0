"""Read access to the SQLite file that holds a node's store."""

import sqlite3
from pathlib import Path

from anyk.common.errors import DamagedError, InputError
from anyk.common.storage.records import OWNER, Owner

FILE_NAME = "store.sqlite"
APPLICATION_ID = int.from_bytes(b"anyk")
FORMAT_VERSION = 2
# SQLite gives these no code of their own, and the last is Python's.
_SIGNS_OF_DAMAGE = "no such table", "no such column", "unsupported file format", "Could not decode"


def is_damage(error: sqlite3.Error) -> bool:
    """Whether the file is at fault, and not a full disk, a lock, a right or SQLite's version."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_corrupt = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return is_corrupt or str(error).startswith(_SIGNS_OF_DAMAGE)


def damage(cause: object) -> sqlite3.DatabaseError:
    """As SQLite would report it."""
    error = sqlite3.DatabaseError(str(cause))
    error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
    return error


def read_schema(connection: sqlite3.Connection) -> None:
    """Python may fail to decode SQLite's complaint, or be told that there is no memory for it."""
    try:
        connection.execute("SELECT 1 FROM sqlite_master LIMIT 0")
    except (UnicodeDecodeError, MemoryError):
        raise damage("malformed database schema") from None


def check_format(folder: Path, application_id: int, version: int) -> None:
    if application_id != APPLICATION_ID:
        raise InputError(f"{folder} holds a database that is not anyk's; name another folder")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {version}, and this anyk reads up to {FORMAT_VERSION}; "
            "upgrade anyk"
        )


def check_mesh(folder: Path, owner: Owner, mesh_key: bytes | None) -> None:
    if mesh_key and owner.mesh_key != mesh_key:
        raise InputError(f"{folder} belongs to another mesh; use that mesh's folder")


class Database:
    """A ReadableStore over an SQLite connection."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def get(self, key: bytes) -> bytes | None:
        query = "SELECT CAST(value AS BLOB) FROM records WHERE key = ?"
        found = self._connection.execute(query, (key,)).fetchone()
        return found[0] if found else None

    def keys(self, start: bytes, stop: bytes, limit: int, *, reverse: bool = False) -> list[bytes]:
        query = (
            "SELECT CAST(key AS BLOB) FROM records WHERE key >= ? AND key < ? "
            f"ORDER BY key {'DESC' if reverse else 'ASC'} LIMIT ?"
        )
        return [key for (key,) in self._connection.execute(query, (start, stop, limit))]

    def close(self) -> None:
        self._connection.close()

    def read_owner(self, folder: Path, mesh_key: bytes | None) -> Owner | None:
        """The store's owner, or None if it is new. Raises if it is foreign, newer or damaged."""
        if not self._pragma("application_id") and not self._pragma("schema_version"):
            return None
        check_format(folder, self._pragma("application_id"), self._pragma("user_version"))
        read_schema(self._connection)
        owner = OWNER.get(self)
        if owner is None:
            raise DamagedError("the record of its owner is damaged")
        check_mesh(folder, owner, mesh_key)
        return owner

    def _pragma(self, name: str) -> int:
        return int(self._connection.execute(f"PRAGMA {name}").fetchone()[0])
