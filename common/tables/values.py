"""What the text of a cell stands for, and the unit that a column's name states."""

import re
from functools import lru_cache

from anyk.common.tables.numbers import is_ambiguous, parse_number

# A float is finite.
Value = str | int | float | bool | None

_WORDS: dict[str, Value] = {"true": True, "false": False} | dict.fromkeys(
    ("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "inf", "+inf", "-inf")
)
_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_PLAIN_DECIMAL = re.compile(r"-?[0-9]+\.[0-9]+")
# A number would lose something of 007, of a telephone number and of an IP address.
_ID = re.compile(r"0[0-9]+|\+[0-9]{8,}|[+-]?[0-9]{101,}|([0-9]{1,3}\.){3}[0-9]{1,3}")
_UNIT_PLACES = re.compile(r"\[(?P<sure>[^\[\]:]+)\]|\(([^():]+)\)|, ([^(),:]+)")
_UNIT = re.compile(
    r"(?=.{1,16}$)(.*[°%‰µμ²³^Ω℃℉].*|\w{1,4}(/\w{1,4})+|[Dd]eg(rees)? ?[CF]?|[CFK]|pp[mbt]|dB\w?"
    r"|[numchkMG]?(m|g|s|[lL]|V|A|W|Wh|Ah|J|N|Pa|bar|Hz|S|lx|ohm)|lux|mmHg|inHg|psi|rpm|mph|kn"
    r"|ft|in|min|h|pH|NTU|[Vv]olts)"
)


@lru_cache(maxsize=16_384)
def _short_value(text: str, decimal_mark: str | None) -> Value:
    if (word := text.lower()) in _WORDS:
        return _WORDS[word]
    if decimal_mark != "," and _PLAIN_DECIMAL.fullmatch(text):
        return float(text)
    if _ID.fullmatch(text):
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    if decimal_mark is None and is_ambiguous(text):
        if "," in text:
            return text
        decimal_mark = "."
    number = parse_number(text, decimal_mark)
    return text if number is None else number


def value_of(cell: str, decimal_mark: str | None = None) -> Value:
    """Without a `decimal_mark`, 1,234 stays text, since it could be either of two numbers."""
    text = cell.strip()
    return text if len(text) > 128 else _short_value(text, decimal_mark)


def unit_in(name: str) -> str:
    """That of "Temp, °C (logger 7)", "celsius (°C)" or "depth [fathom]", but none of "CO(GT)"."""
    for found in _UNIT_PLACES.finditer(name):
        text = found[found.lastindex or 0].strip()
        if _UNIT.fullmatch(text) or (found["sure"] and not text.isdigit()):
            return text
    return ""
