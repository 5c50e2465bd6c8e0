"""Durations and sizes as people write them."""

import re

_SECONDS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "y": 31_557_600}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}


def parse_duration(text: str) -> float:
    return _parse(text, _SECONDS, "a duration such as 500ms, 5s, 10m, 2h or 7d")


def parse_share(text: str) -> float:
    return _parse(text, {"": 1, "%": 0.01}, "a share such as 0.2 or 20%")


def parse_size(text: str) -> int:
    return round(_parse(text, _BYTES, "a size such as 64KiB, 500MB or 2GiB"))


def _parse(text: str, units: dict[str, float] | dict[str, int], expected: str) -> float:
    match = re.fullmatch(
        r"((?:[0-9]{1,15}(?:\.[0-9]*)?|\.[0-9]+)(?:e-[0-9]{1,2})?) *([a-z%]*)", text.strip().lower()
    )
    if not match or match[2] not in units:
        raise ValueError(f"{text!r} is not {expected}")
    return float(match[1]) * units[match[2]]
