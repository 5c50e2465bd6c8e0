"""One field's number out of many readings, without parsing every cell of each."""

import re

from anyk.collector.dashboard.chart.reader import as_number, values_of
from anyk.collector.export.fields import parsed
from anyk.common.data.headers import unpacked
from anyk.common.data.packets import Reading

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_PLAIN_NUMBER = re.compile(rb"-?[0-9]{1,15}(\.[0-9]{1,20})?")
_SHAPES, _SHAPE_BYTES = 4096, 256


class FieldReader:
    """Rows that differ only in their digits have the field in the same place, so it notes that.

    Invariant: it gives what `as_number` makes of the field in `values_of`.
    """

    def __init__(self, field: str) -> None:
        self._field = field
        self._places: dict[tuple[bytes, bytes], slice | None] = {}

    def number_in(self, reading: Reading) -> float | None:
        if len(data := reading.data) <= _SHAPE_BYTES:
            shape = reading.header, data.translate(_DIGITS_TO_ZERO)
            if shape not in self._places and len(self._places) < _SHAPES:
                self._places[shape] = self._place_in(reading)
            if place := self._places.get(shape):
                return float(data[place])
        return as_number(values_of(reading).get(self._field))

    def _place_in(self, reading: Reading) -> slice | None:
        """None where digits may decide more: in JSON's keys, and beside a decimal comma."""
        data, fields = reading.data, parsed(reading)
        if not fields or self._field not in fields.names or re.search(rb'[{\["]', data):
            return None
        cells = [str(each).strip().encode() for each in fields.spellings]
        if unpacked(reading.header)[0].has_decimal_commas or b"," in b"".join(cells):
            return None
        start = stop = 0
        for cell in cells[: fields.names.index(self._field) + 1]:
            if (start := data.find(cell, stop)) < 0:
                return None
            stop = start + len(cell)
        return slice(start, stop) if _PLAIN_NUMBER.fullmatch(data[start:stop]) else None
