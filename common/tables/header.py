"""What a file says about the columns of its rows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Header:
    """How to read a row. The default says that nothing is known, as of JSON or free text."""

    # As typed, without quotes. Empty if the file names no columns.
    names: tuple[str, ...] = ()
    # From a row of units: one for each name, or none at all.
    units: tuple[str, ...] = ()
    # One of `splitting.SEPARATORS`, or empty where rows are not split.
    separator: str = ""
    has_decimal_commas: bool = False
