"""What a collection returns."""

from dataclasses import dataclass, field
from typing import Any

from anyk.common.data.packets import Reading


@dataclass(frozen=True)
class Collection:
    """The result of `Mesh.collect`: the recovered readings, and whether any are missing."""

    readings: list[Reading]
    # False where `anyk collect` would exit with 3.
    is_complete: bool
    # What `anyk collect --report` writes.
    report: dict[str, Any] = field(repr=False)
    # The sources that were not heard, each with the `time_us` of its last known reading, if any.
    unreached_sources: dict[str, int | None] = field(default_factory=dict)
