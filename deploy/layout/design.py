"""A mesh as users describe it: the flags of `anyk init` and `anyk sim`."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

from anyk.common.errors import InputError
from anyk.common.tables.text import TextFile
from anyk.deploy.layout import topology as layouts
from anyk.deploy.layout.blueprint import Blueprint, draw_up
from anyk.deploy.layout.graph_files import read_graph, read_links
from anyk.deploy.layout.position_files import COORDINATES, read_positions
from anyk.deploy.layout.topology import Topology

OnNote = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Design:
    """Give one of `grid`, `ring`, `random`, `graph` and `positions`. None means the default."""

    grid: tuple[int, int] | None = None
    ring: int | None = None
    random: int | None = None
    graph: str | os.PathLike[str] | None = None
    positions: str | os.PathLike[str] | None = None
    coordinates: str | None = None
    radius: float | None = None
    links: str | os.PathLike[str] | None = None
    min_quality: float | None = None
    encoding: str | None = None

    sources: Sequence[str] | None = None
    source_count: int | None = None
    # Ids, or "perimeter".
    storage: Sequence[str] | None = None
    any: int | None = None
    scheme: str | None = None
    options: Mapping[str, bool | int | float | str] | None = None
    field: str | None = None
    epoch_s: float | None = None
    lost_after_s: float | None = None
    repair_after_s: float | None = None
    packet_bytes: int | None = None
    # 0 for no compaction.
    compact_after_s: float | None = None
    seed: int = 1

    def __post_init__(self) -> None:
        """The other fields are checked where they are used."""
        for name in ("ring", "random", "source_count", "seed"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _whole(name, value))
        for name in ("radius", "min_quality"):
            if not isinstance(value := getattr(self, name), Real | None):
                raise InputError(f"{name} is a number, not {value!r}")
        if (grid := self.grid) is not None:
            if not isinstance(grid, tuple | list) or len(grid) != 2:
                raise InputError(f"grid is a pair of whole numbers such as (3, 2), not {grid!r}")
            object.__setattr__(self, "grid", tuple(_whole("a grid's side", each) for each in grid))


def _whole(name: str, value: object) -> int:
    """Accepts numpy's integers too."""
    if not isinstance(value, Integral):
        raise InputError(f"{name} is a whole number, not {value!r}")
    return int(value)


_PARAMETERS = (
    *("any", "scheme", "options", "field"),
    *("epoch_s", "lost_after_s", "repair_after_s", "packet_bytes", "compact_after_s"),
)


def blueprint_of(design: Design, on_note: OnNote = lambda _: None) -> Blueprint:
    """`on_note` is told what had to be guessed about a file."""
    return draw_up(
        _topology(design, on_note),
        sources=_listed(design.sources),
        source_count=design.source_count,
        storage=_listed(design.storage),
        seed=design.seed,
        **{name: getattr(design, name) for name in _PARAMETERS},
    )


@contextmanager
def reading(
    path: str | os.PathLike[str], encoding: str | None, on_note: OnNote
) -> Iterator[TextFile]:
    with TextFile(Path(path), encoding) as file:
        yield file
    for note in file.notes:
        on_note(note)


def _listed(names: Sequence[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(map(str, names))


def _topology(design: Design, on_note: OnNote) -> Topology:
    _check_layout(design)
    radius, links = design.radius, design.links
    if design.random is not None:
        return layouts.random_geometric(design.random, radius, design.seed)
    if design.graph is not None:
        with reading(design.graph, design.encoding, on_note) as file:
            return read_graph(file)
    if design.positions is None:
        return layouts.grid(*design.grid) if design.grid else layouts.ring(design.ring or 0)
    with reading(design.positions, design.encoding, on_note) as file:
        places = read_positions(file, radius, design.coordinates)
    if radius is not None and links is None:
        return layouts.within_radius(places, radius)
    if radius is not None or links is None:
        raise InputError("--positions needs either --radius, in the file's units, or --links")
    with reading(links, design.encoding, on_note) as file:
        return read_links(file, places, design.min_quality)


def _check_layout(design: Design) -> None:
    kinds = design.grid, design.ring, design.random, design.graph, design.positions
    if sum(each is not None for each in kinds) != 1:
        raise InputError("give one layout: --grid, --ring, --random, --graph or --positions")
    if design.coordinates not in (None, *COORDINATES):
        raise InputError(f"--coordinates is one of {', '.join(COORDINATES)}")
    is_scattered = design.random is not None or design.positions
    for flag, value, partner, is_paired in (
        ("--radius", design.radius, "--random or --positions", is_scattered),
        ("--coordinates", design.coordinates, "--positions", design.positions),
        ("--links", design.links, "--positions", design.positions),
        ("--min-quality", design.min_quality, "--links", design.links),
    ):
        if value is not None and not is_paired:
            raise InputError(f"{flag} goes with {partner}; leave it out")
