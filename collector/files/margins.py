"""How many more nodes a mesh can lose, in the worst case."""

from collections.abc import Iterable

from anyk.collector.files.inventory import StoredFile
from anyk.common.config.settings import Parameters
from anyk.common.wire.requests import Description


def margins(
    parameters: Parameters, answers: Iterable[Description], files: Iterable[StoredFile]
) -> dict[str, int | None]:
    """Below zero, data is out of reach. None without a promise of "any M", or without files."""
    whole = sum(not each.gaps_through for each in answers)
    return {
        "readings": whole - parameters.any if parameters.any_suffice else None,
        "files": min((each.margin for each in files), default=None),
    }
