"""Numbers with a decimal point or a decimal comma, and perhaps their thousands grouped."""

import math
import re
from collections.abc import Iterable

_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '\xa0\u202f\u2019][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '\xa0\u202f\u2019][0-9]{3})+(,[0-9]*)?"),
}


def parse_number(text: str, decimal_mark: str | None = None) -> float | None:
    """A finite number, or None. Without a `decimal_mark`, a lone point or comma is one."""
    text = text.strip().replace("\u2212", "-")
    mark = decimal_mark or ("," if text.rfind(",") > text.rfind(".") else ".")
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^0-9+\-{mark}]", "", text)
    elif decimal_mark is None and text.count(mark) > 1:
        return parse_number(text, ",."[mark == ","])
    text = text.replace(",", ".")
    return value if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)) else None


def is_ambiguous(text: str) -> bool:
    """As 1,234 is."""
    values = {parse_number(text, mark) for mark in ".,"}
    return None not in values and len(values) == 2


def decimal_mark_of(texts: Iterable[str]) -> str | None:
    """The mark that the unambiguous numbers use, if they agree."""
    marks = {
        max(".,", key=text.rfind)
        for text in texts
        if re.search(r"[.,]", text) and parse_number(text) is not None and not is_ambiguous(text)
        if text.count(max(".,", key=text.rfind)) == 1
    }
    return marks.pop() if len(marks) == 1 else None
