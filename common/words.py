"""Counts and lists, as messages give them."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some(names: list[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def named(noun: str, names: list[str]) -> str:
    return f"{noun}{'s' * (len(names) != 1)} {some(names)}"
