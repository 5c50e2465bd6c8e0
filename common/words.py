"""Counts and lists, as messages give them."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def some(names: list[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def named(noun: str, names: list[str]) -> str:
    return f"{noun}{'s' * (len(names) != 1)} {some(names)}"


def days_in_words(days: float) -> str:
    if days < 1:
        return "less than a day"
    return count(round(days), "day") if days < 3650 else "more than ten years"
