"""The failures that anyk explains to its user. Each message names the cause and the remedy."""

from typing import Any


class AnykError(Exception):
    """The work could not be done."""


class InputError(AnykError):
    """A flag, file or setting that the user gave is wrong."""


class DamagedError(AnykError):
    """Bytes from a disk or a peer are not what their format, checksum or signature demands."""


class WrongKeyError(DamagedError):
    """Bytes do not decrypt. They may be sound, and encrypted to another key."""


class SendError(AnykError):
    """A send has failed. The same call with `resume=token` stores only what is missing."""

    def __init__(self, message: str, token: str = "", stored: dict[str, int] | None = None) -> None:
        super().__init__(message)
        self.token = token
        # For each source: how many of its first readings it is known to have.
        self.stored = stored or {}


class IncompleteError(AnykError):
    """A stream of readings has ended without some. `report` says which."""

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}
