"""Cuts readings into templates and columns of tokens. The decoder knows none of these rules.

Readings that differ only in their digits have one shape. A regular expression runs once for each
shape, and a `Struct` made from its matches cuts all the readings of that shape.
"""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from functools import cache
from itertools import chain, count, repeat
from struct import Struct
from typing import NamedTuple

from anyk.common.codes.segments.numerals import TO_SHAPE

# Stands for a token in a template. Every digit is part of some token.
SLOT = b"0"
MOST_COLUMNS = 4096
MOST_TOKENS = 2**17
# Shorter columns take more time and room than they save, so rarer topics share theirs.
_SHORT = 8

_TOKEN = re.compile(
    rb"""(?=[-+0"a-fA-Fnt])(
        00?:00:00 (?:\.0+)?                                         # a clock time
      | 0{1,4} (?: -00?-00 | /00?/00 | \.00?\.00 ) 0{0,2} (?![.0])  # a date
      | (?<![^\s;|"]) (?!\A-?0+,0+\Z) -?0+,0+ (?![^\s;|"])          # a decimal comma
      | (?<!\w) (?=[-0]{0,36}[a-fA-F]) [0a-fA-F]{8,} (?:-[0a-fA-F]{4,}){0,4} (?!\w|":)  # hex
      | (?: (?<![\w.]) [-+] )? 0+ (?:\.0+)?                         # a number
      | (?: (?<=":) | (?<=":\ ) ) (?: true | false | null           # other values of JSON
          | " (?! [-+0.,:/\ TZ]{1,40} " ) [^"]* " )
    )""",
    re.VERBOSE,
)
_NAME = re.compile(rb'(?<!\w)\w+(?="\s?:|=)')
_SEPARATOR = re.compile(rb"[,;|\t]| +")
_TEXT = bytes(range(32, 127)) + b"\t\r\n"


class Kind(NamedTuple):
    """What some readings share: their topic, their template, and the column of each slot."""

    topic: str
    template: bytes
    columns: tuple[int, ...]


class Table(NamedTuple):
    kinds: list[Kind]
    kind_of_reading: list[int]
    columns: list[list[bytes]]


def cut(data: list[bytes], topics: list[str]) -> Table:
    """Where cutting cannot pay, each reading is one token."""
    return (_is_text(data) and _in_tokens(data, topics)) or _whole(data, topics)


def _is_text(data: list[bytes]) -> bool:
    sample = b"".join(data[:: len(data) // 16 | 1])
    return 2 * len(sample.translate(None, _TEXT)) < len(sample)


def _owners(topics: list[str]) -> dict[str, str]:
    """The topics that get columns of their own."""
    return {topic: topic for topic, uses in Counter(topics).items() if uses >= _SHORT}


def _whole(data: list[bytes], topics: list[str]) -> Table:
    number_of = defaultdict[str, int](count().__next__)
    numbers = list(map(number_of.__getitem__, topics or [""] * len(data)))
    column_of, owner = defaultdict[object, int](count().__next__), _owners(topics)
    kinds = [Kind(topic, SLOT, (column_of[owner.get(topic)],)) for topic in number_of]
    return _fill(kinds, numbers, iter(data))


def _in_tokens(data: list[bytes], topics: list[str]) -> Table | None:
    shapes = list(map(bytes.translate, data, repeat(TO_SHAPE)))
    cutters, templates = {}, {}
    for shape in set(shapes):
        parts = _TOKEN.split(shape)
        cutters[shape] = Struct(b"%dx%ds" * (len(parts) // 2) % (*map(len, parts[:-1]),))
        templates[shape] = SLOT.join(parts[::2])
    number_of = defaultdict[tuple[str, bytes], int](count().__next__)
    keys = zip(topics or repeat(""), map(templates.__getitem__, shapes), strict=False)
    numbers = list(map(number_of.__getitem__, keys))
    if len(set(templates.values())) > 8 + len(data) // 2:
        return None
    column_of, places = defaultdict[object, int](count().__next__), cache(_places)
    owner = _owners(topics)
    kinds = [
        Kind(topic, template, tuple(column_of[owner.get(topic), at] for at in places(template)))
        for topic, template in number_of
    ]
    slots = [len(kind.columns) for kind in kinds]
    tokens = sum(map(slots.__getitem__, numbers))
    if tokens > MOST_TOKENS or len(column_of) > min(MOST_COLUMNS, 64 + tokens // _SHORT):
        return None
    rows = map(Struct.unpack_from, map(cutters.__getitem__, shapes), data)
    return _fill(kinds, numbers, chain.from_iterable(rows))


def _places(template: bytes) -> list[tuple[bytes, int, int]]:
    """Each slot's last name and field since, which stay the same if other fields are missing."""
    name, field, places = b"", 0, []
    seen = defaultdict[tuple[bytes, int], Iterator[int]](count)
    for text in template.split(SLOT)[:-1]:
        if names := _NAME.findall(text):
            name, field = names[-1], 0
        else:
            field += len(_SEPARATOR.findall(text))
        places.append((name, field, next(seen[name, field])))
    return places


def _fill(kinds: list[Kind], numbers: list[int], tokens: Iterator[bytes]) -> Table:
    width = max(chain.from_iterable(kind.columns for kind in kinds), default=-1) + 1
    if len(kinds) == 1:
        flat = list(tokens)
        return Table(kinds, numbers, [flat[at::width] for at in range(width)])
    columns: list[list[bytes]] = [[] for _ in range(width)]
    targets = [[columns[at] for at in kind.columns] for kind in kinds]
    deque(map(list.append, chain.from_iterable(map(targets.__getitem__, numbers)), tokens), 0)
    return Table(kinds, numbers, columns)
