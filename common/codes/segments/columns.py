"""A column of tokens: listed one by one, or as ranks in a sorted table of the distinct ones."""

from itertools import compress, count
from operator import not_

from anyk.common.codes.segments.integers import (
    estimate_bits,
    read_indices,
    read_integers,
    write_integers,
)
from anyk.common.codes.segments.numerals import Style, parse
from anyk.common.codes.segments.streams import Reader, Writer, require
from anyk.common.codes.segments.texts import read_texts, write_texts

# What a table takes besides its entries.
_TABLE_BITS = 48


def write_column(out: Writer, tokens: list[bytes]) -> None:
    distinct = list(dict.fromkeys(tokens))
    if len(distinct) == 1:
        out.counts(1, len(tokens[0]))
        out.head += tokens[0]
    elif len(distinct) > 0.75 * len(tokens):
        _write_list(out, tokens, *parse(tokens))
    else:
        _write_repetitive(out, tokens, distinct)


def read_column(source: Reader, length: int, most_bytes: int) -> list[bytes]:
    entries = source.count(length)
    if entries == 1:
        return [source.text(source.count(most_bytes))] * length
    listed = entries or length
    numbers = source.count(listed)
    tokens = Style.read(source).spell(read_integers(source, numbers)) if numbers else []
    texts = read_texts(source, listed - numbers, most_bytes)
    if entries:
        return list(map((tokens + texts).__getitem__, read_indices(source, length, entries)))
    if not (tokens and texts):
        return tokens or texts
    is_number = read_indices(source, length, 2)
    require(sum(is_number) == numbers, "a column is uneven")
    return list(map(next, map((iter(texts), iter(tokens)).__getitem__, is_number)))


def _write_repetitive(out: Writer, tokens: list[bytes], distinct: list[bytes]) -> None:
    style, values, exact = parse(distinct)
    value_of = dict(zip(distinct, values, strict=True))
    numerals = sorted(compress(distinct, exact) if exact else distinct, key=value_of.__getitem__)
    texts = list(compress(distinct, map(not_, exact))) if exact else []
    table = list(map(value_of.__getitem__, numerals))
    ranks = list(map(dict(zip(numerals + texts, count())).__getitem__, tokens))
    if not texts:
        values = list(map(table.__getitem__, ranks))
        if estimate_bits(values) <= estimate_bits(ranks) + estimate_bits(table) + _TABLE_BITS:
            _write_entries(out, 0, style, values, [])
            return
    _write_entries(out, len(distinct), style, table, texts)
    write_integers(out, ranks)


def _write_list(
    out: Writer, tokens: list[bytes], style: Style, values: list[int], exact: list[bool] | None
) -> None:
    texts = list(compress(tokens, map(not_, exact))) if exact else []
    if exact and 4 * len(texts) > 3 * len(tokens):
        _write_entries(out, 0, style, [], tokens)
    elif exact:
        _write_entries(out, 0, style, list(compress(values, exact)), texts)
        write_integers(out, list(map(int, exact)))
    else:
        _write_entries(out, 0, style, values, [])


def _write_entries(
    out: Writer, entries: int, style: Style, values: list[int], texts: list[bytes]
) -> None:
    out.counts(entries, len(values))
    if values:
        style.write(out)
        write_integers(out, values)
    write_texts(out, texts)
