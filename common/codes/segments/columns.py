"""A column of tokens: listed one by one, or as ranks in a sorted table of the distinct ones."""

from itertools import compress, count, filterfalse, repeat
from operator import itemgetter, not_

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
_SAMPLED = 256


def write_column(out: Writer, tokens: list[bytes]) -> None:
    sample = tokens[:: len(tokens) // _SAMPLED | 1]
    variety = len(set(sample))
    if variety == 1 and tokens.count(tokens[0]) == len(tokens):
        out.counts(1, len(tokens[0]))
        out.head += tokens[0]
    elif variety == len(sample) or len(distinct := list(dict.fromkeys(tokens))) > 0.75 * len(
        tokens
    ):
        _write_list(out, tokens)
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
        return list(itemgetter(*read_indices(source, length, entries))(tokens + texts))
    if not (tokens and texts):
        return tokens or texts
    is_number = read_indices(source, length, 2)
    require(sum(is_number) == numbers, "a column is uneven")
    return list(map(next, map((iter(texts), iter(tokens)).__getitem__, is_number)))


def _write_repetitive(out: Writer, tokens: list[bytes], distinct: list[bytes]) -> None:
    style, values, is_number = parse(distinct)
    value_of = dict(zip(compress(distinct, is_number or repeat(True)), values, strict=True))
    texts = list(filterfalse(value_of.__contains__, distinct))
    table = sorted(values)
    rank_of = dict(zip(sorted(value_of, key=value_of.__getitem__) + texts, count()))
    ranks = itemgetter(*tokens)(rank_of)
    if not texts:
        values = list(itemgetter(*ranks)(table))
        if estimate_bits(values) <= estimate_bits(ranks) + estimate_bits(table) + _TABLE_BITS:
            _write_entries(out, 0, style, values, [])
            return
    _write_entries(out, len(distinct), style, table, texts)
    write_integers(out, ranks)


def _write_list(out: Writer, tokens: list[bytes]) -> None:
    style, values, is_number = parse(tokens)
    if 4 * len(values) < len(tokens):
        _write_entries(out, 0, style, [], tokens)
    elif is_number:
        _write_entries(out, 0, style, values, list(compress(tokens, map(not_, is_number))))
        write_integers(out, list(map(int, is_number)))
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
