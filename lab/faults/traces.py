"""Availability traces (.avt): when each host of a real system was up."""

from pathlib import Path

from anyk.common.errors import InputError
from anyk.common.tables.cells import Rows
from anyk.common.tables.numbers import parse_number
from anyk.common.tables.splitting import separators_of, split
from anyk.common.tables.text import TextFile, blocks_to_hold

# Alternately the times at which a host came up and went down, in seconds.
Changes = list[float]


def read_trace(path: Path) -> list[Changes]:
    hosts = []
    with TextFile(path) as file:
        for line, text in Rows(file, blocks_to_hold(file)):
            if text.lstrip().startswith("#"):
                continue
            separator = separators_of(text)[0].replace("\t", " ")
            cells = [parse_number(cell) for cell in split(text, separator)[1:] if cell.strip()]
            count, *times = [number for number in cells if number is not None] or [-1.0]
            if None in cells or len(times) != 2 * count or times != sorted(times):
                raise InputError(
                    f"{file.name}, line {line}: expected an id, a count, and that many pairs of "
                    "up and down times in order"
                )
            hosts.append(times)
    if not hosts:
        raise InputError(f"{file.name} lists no hosts")
    return hosts
