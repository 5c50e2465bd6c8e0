"""The failures that anyk explains to its user. Each message names the cause and the remedy."""


class AnykError(Exception):
    """The work could not be done."""


class InputError(AnykError):
    """A flag, file or setting that the user gave is wrong."""


class DamagedError(AnykError):
    """Bytes from a disk or a peer are not what their format, checksum or signature demands."""
