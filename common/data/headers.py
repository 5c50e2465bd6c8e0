"""A file's header as it travels with the file's readings. Nodes need not parse it."""

from functools import lru_cache

from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError
from anyk.common.tables.header import Header
from anyk.common.tables.splitting import SEPARATORS

_Fields = tuple[tuple[str, ...], tuple[str, ...], str, bool, bool]
_FIELDS: Codec[_Fields] = Codec(_Fields)


@lru_cache(maxsize=256)
def packed(header: Header, is_heading: bool = False) -> bytes:
    """Empty if nothing is known. A heading is a title or a row of names that was stored too."""
    if header == Header() and not is_heading:
        return b""
    how = header.separator, header.has_decimal_commas, is_heading
    return encode((header.names, header.units, *how))


@lru_cache(maxsize=256)
def unpacked(data: bytes) -> tuple[Header, bool]:
    """The header, and whether the reading is a heading. One that is malformed says nothing."""
    try:
        names, units, separator, has_decimal_commas, is_heading = _FIELDS.decode(data)
    except DamagedError:
        return Header(), False
    if len(units) not in (0, len(names)) or separator not in ("", *SEPARATORS):
        return Header(), False
    return Header(names, units, separator, has_decimal_commas), is_heading
