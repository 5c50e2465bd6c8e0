import numpy as np
import pytest

from anyk.common.codes import decoding
from anyk.common.codes.decoding import Decoder
from anyk.common.codes.decoding.wiedemann import Wiedemann
from anyk.common.gf import GF256, GF65536
from support import reference

FIELDS = pytest.mark.parametrize("field", [GF256, GF65536], ids=repr)


def system(field, height, width, degrees, seed, top=None):
    rng = np.random.default_rng(seed)
    a = np.zeros((height, width), field.dtype)
    for row in a:
        columns = rng.choice(width, min(width, rng.choice(degrees)), replace=False)
        row[columns] = rng.integers(1, top or field.order, len(columns))
    x = rng.integers(field.order, size=(width, 6), dtype=field.dtype)
    return a, x


def feed(decoder, a, x):
    for row, side in zip(a, reference.matmul(decoder.field, a, x), strict=True):
        columns = np.flatnonzero(row)
        decoder.add(columns.tolist(), row[columns].tobytes(), side.tobytes())
    return decoder


def determined(field, a, x):
    reduced, pivots = reference.reduced(field, a)
    alone = [
        pivot for pivot, row in zip(pivots, reduced, strict=False) if np.count_nonzero(row) == 1
    ]
    return len(pivots), {column: x[column].tobytes() for column in alone}


@FIELDS
@pytest.mark.parametrize("method", ["auto", "elimination", "wiedemann", "inactivation"])
@pytest.mark.parametrize("degrees", [[0, 1, 2, 2, 3, 9], [2, 3], [4], [60]], ids=str)
@pytest.mark.parametrize("top", [2, None], ids=["xor", "any coefficients"])
def test_it_gives_exactly_what_the_equations_determine(field, method, degrees, top, monkeypatch):
    if method == "inactivation":
        monkeypatch.setattr(decoding, "_SPARSE_SHARE", 2)
        monkeypatch.setattr(decoding, "_SPARSE_TERMS", 100)
        method = "auto"
    for seed, height in enumerate([0, 1, 20, 38, 40, 43, 55, 120]):
        a, x = system(field, height, 40, degrees, seed, top)
        decoder = feed(Decoder(field, method), a, x)
        assert (decoder.rank, decoder.solve()) == determined(field, a, x)


@FIELDS
def test_rows_may_come_one_at_a_time(field):
    a, x = system(field, 90, 70, [1, 3, 20], 1)
    decoder = Decoder(field)
    for count in range(1, 91):
        feed(decoder, a[count - 1 : count], x)
        rank, values = determined(field, a[:count], x)
        assert decoder.rank == rank
        assert count % 10 or decoder.solve() == values


def test_the_rank_needs_no_payload():
    decoder = Decoder(GF256)
    decoder.add([0, 1], b"\1\2", None)
    decoder.add([1, 0], b"\4\2", None)
    assert decoder.rank == 1


@pytest.mark.parametrize("method", ["auto", "peeling", "wiedemann"])
def test_zero_coefficients_and_short_payloads(method):
    decoder = Decoder(GF256, method)
    decoder.add([0, 1], b"\1\0", b"a")
    decoder.add([0, 1], b"\1\1", b"\0bc")
    assert decoder.solve() == {0: b"a\0\0", 1: b"abc"}


def test_peeling_alone_stops_where_inactivation_goes_on(monkeypatch):
    monkeypatch.setattr(decoding, "_SPARSE_SHARE", 1)
    a, x = system(GF256, 330, 300, [3, 3, 4, 12, 40], 1, top=2)
    assert feed(Decoder(GF256, "peeling"), a, x).solve() == {}
    assert len(feed(Decoder(GF256), a, x).solve()) == 300


@FIELDS
@pytest.mark.parametrize("height", [150, 151, 200])
def test_wiedemann_solves_a_full_system_itself(field, height):
    a, x = system(field, height, 150, [25], 1)
    decoder = feed(Decoder(field, "wiedemann"), a, x)
    assert decoder.solve() == {column: value.tobytes() for column, value in enumerate(x)}
    assert isinstance(decoder._plan, Wiedemann)


@FIELDS
def test_substitution_checks_its_arguments(field):
    def indices(*values):
        return np.array(values, np.uint32)

    values, one = np.zeros((2, 4), field.dtype), np.ones(1, field.dtype)
    good = [values, indices(0, 1), indices(0), one, indices([0, 1])]
    field.substitute(*good)
    for place, bad in [
        (0, values[0]),
        (1, indices(0, 2)),
        (1, indices()),
        (2, indices(2)),
        (2, np.zeros(1, int)),
        (3, one.repeat(2)),
        (3, values[0, :1]),
        (4, indices([1, 1])),
        (4, indices([0, 2])),
        (4, indices(0, 1)),
    ]:
        with pytest.raises((TypeError, ValueError)):
            field.substitute(*good[:place], bad, *good[place + 1 :])
