"""What the API's `status`, `ls` and `repair` give."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Status:
    """The result of `Mesh.status`: live nodes, pending readings and the margin of safety."""

    # The nodes that answer.
    up: list[str]
    # Their readings that are not yet spread.
    pending: int
    # How many more nodes the spread readings can lose. None if the scheme promises no number.
    can_lose: int | None
    # Which readings set that number, and what would raise it.
    least_margin: str = field(default="", compare=False)
    # How many of the nodes in reach return them all: fewer than M once the mesh has healed.
    any_now: int | None = field(default=None, compare=False)
    # Nodes that may be lying, each with what others say of it.
    suspects: dict[str, str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class File:
    """An item of `Mesh.ls`, with the fields of `anyk ls --json`."""

    name: str
    # In bytes.
    size: int
    sha256: str
    # Any k of its n holders return it, and a repair has d helpers.
    n: int
    k: int
    d: int
    code: str
    holders: list[str]
    # The holders whose fragments are sound.
    intact: list[str]
    # How many more nodes it can lose. Below 0, it cannot be had from those in reach.
    can_lose: int


@dataclass(frozen=True)
class Repairs:
    """The result of `Mesh.repair`: what was restored, and what is still wrong."""

    # False where `anyk repair` would exit with 3.
    is_complete: bool
    troubles: list[str]
    # What `anyk repair --json` prints.
    report: dict[str, Any] = field(repr=False)
