"""MQTT's rules for topics and their wildcards."""

from collections.abc import Sequence


def levels_match(wanted: Sequence[object], levels: Sequence[object]) -> bool:
    """`wanted` has a filter's levels, with "+" and "#" as they are. No levels match nothing."""
    if wanted and wanted[-1] == "#":
        wanted = [*wanted[:-1], *"+" * (len(levels) - len(wanted) + 1)]
    return 0 < len(levels) == len(wanted) and all(
        each in ("+", level) for each, level in zip(wanted, levels, strict=True)
    )


def topic_matches(topic_filter: str, topic: str | None) -> bool:
    return levels_match(topic_filter.split("/"), topic.split("/") if topic else ())
