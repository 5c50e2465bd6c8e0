"""From one row to its cells."""

import csv
import re
import unicodedata

# Likeliest first where a row holds several. " " stands for any run of white space.
SEPARATORS = ("\t", ";", "|", ",", " ")
DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_UNIT = re.compile(r"[(\[].*")


def split(text: str, separator: str, expected: int = 0) -> list[str]:
    """`expected` cells tell an empty field between two spaces from mere alignment."""
    if not separator:
        return [text]
    if '"' in text:
        spaced = text.replace("\t", " ").strip() if separator == " " else text
        try:
            return next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [text]
    if separator != " ":
        return text.split(separator)
    cells = text.split()
    if len(cells) < expected and len(exact := text.split(" ")) == expected:
        return exact
    return cells


def separators_of(text: str) -> list[str]:
    """Those that could split this row, likeliest first."""
    found = [separator for separator in SEPARATORS if separator == " " or separator in text]
    words = text.split()
    if "," in found and len(words) > 1:
        has_only_decimal_commas = all(DECIMAL_COMMA.fullmatch(w) for w in words if "," in w)
        if has_only_decimal_commas:
            found.append(found.pop(found.index(",")))
    return found


def folded(name: str) -> str:
    """The same for names that differ only in case, width, or how their accents are encoded."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def plain_name(cell: str) -> str:
    """A header without its letter case, unit, comment sign or word separators."""
    return re.sub(r"[\s_-]+", "", _UNIT.sub("", folded(cell).lstrip("#")))


def without_units(words: list[str]) -> list[str]:
    return [word for word in words if not word.startswith(("(", "["))]
