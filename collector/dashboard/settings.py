"""How the page is served, and what it may do to the mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from anyk.common.config.settings import Parameters

USUAL_PORT = 8040


class Power(Protocol):
    """The part of a Supervisor that the page uses to inject faults."""

    async def start(self, nodes: Sequence[str]) -> None: ...

    async def kill(self, nodes: Sequence[str]) -> None: ...

    async def destroy(self, nodes: Sequence[str]) -> None: ...


@dataclass(frozen=True)
class Settings:
    """The dashboard's address, token and permission to inject faults."""

    # By default the usual port of loopback, or else a free one.
    address: str | None
    # By default none on loopback, and elsewhere a file beside the archive.
    token_file: Path | None
    guarantee: Callable[[Parameters], str]
    power: Power
    # Whether `power` may be used on that node.
    may_break: Callable[[str], bool]
    opens_browser: bool = False


def address_file(archive: Path) -> Path:
    """The file in which the daemon that holds this archive writes the dashboard's URL."""
    return archive.with_name(f"{archive.name}.url")
