"""The time in one message, which comes without other rows to judge it by."""

from anyk.common.limits import KIB
from anyk.common.tables.header import Header
from anyk.common.tables.times.columns import TimeColumns, TimeSetting
from anyk.common.tables.times.spellings import ORDERS, SECOND_US, parser_for
from anyk.common.tables.times.zones import instants_us

# Parsed JSON takes many times its size in memory.
TIMED_PAYLOAD_BYTES = 256 * KIB
_FRESH_US = 900 * SECOND_US


class PayloadTimes:
    """Reads times from JSON keys, or from numbered columns."""

    def __init__(self, setting: TimeSetting) -> None:
        self._setting = setting
        self._columns = TimeColumns(setting, Header())
        self._parse = parser_for(setting.format)

    def time_us(self, payload: bytes, arrival_us: int) -> int:
        """Raises ValueError with the cause, in words that do not quote the payload."""
        if len(payload) > TIMED_PAYLOAD_BYTES:
            raise ValueError(f"it is over {TIMED_PAYLOAD_BYTES:,} bytes")
        row = payload.decode(errors="replace").lstrip("\ufeff").rstrip("\r\n\0")
        if self._columns.obstacle and not row.lstrip().startswith(("{", "[")):
            raise ValueError("it is not JSON, and `time` gives no column number")
        text = self._columns.text_in(row)
        try:
            written = self._parse(text)
        except ValueError as error:
            raise ValueError(f"its time {error}") from None
        if not written.has_clock and self._columns.clock_beside(row):
            raise ValueError("`time` names its date, and not the time of day in the next column")
        by_order = dict(zip(ORDERS, written.days, strict=True))
        order = self._setting.format
        days = {by_order[order]} if order in by_order else set(written.days)
        possible = [day for day in days if day is not None]
        if len(possible) != 1:
            raise ValueError("its date needs the right time_format: dmy, mdy or ymd")
        instants = instants_us(written, possible[0], self._setting.zone)
        if instants[1:]:
            instants = tuple(each for each in instants if abs(each - arrival_us) < _FRESH_US)
        if len(instants) != 1:
            raise ValueError(f"the clocks of {self._setting.zone} skip or repeat its time")
        return instants[0]
