"""The keywords of `collect` and `stream`."""

import os
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Any, TypedDict

from anyk._readings import Time
from anyk.collector.query.filter import Filter, filter_of

_Path = str | os.PathLike[str]


class Query(TypedDict, total=False):
    """Each is like the flag of `anyk collect`."""

    since: Time | timedelta | None
    until: Time | timedelta | None
    timezone: str | None
    sources: str | Iterable[str]
    topics: str | Iterable[str]
    latest: bool
    disks: Iterable[_Path]
    archive: _Path | None


def parse_query(query: Query, now_s: float) -> tuple[Filter, list[Path], Path | None]:
    """The filter, the disks and the archive."""
    for name in query.keys() - Query.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    rest: dict[str, Any] = dict(query)
    disks, archive = rest.pop("disks", None) or (), rest.pop("archive", None)
    disks = [disks] if isinstance(disks, str | os.PathLike) else disks
    return filter_of(now_s, **rest), list(map(Path, disks)), archive and Path(archive)
