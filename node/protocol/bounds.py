"""Keeps a node's tables from growing without limit."""

from typing import Any, TypeVar

K = TypeVar("K")


def forget_oldest(table: dict[K, Any], limit: int) -> list[K]:
    """Drops the entries that were put in first, until `limit` are left. Returns their keys."""
    forgotten = []
    while len(table) > limit:
        forgotten.append(oldest := next(iter(table)))
        del table[oldest]
    return forgotten
