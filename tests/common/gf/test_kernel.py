import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest

from anyk.common import gf
from anyk.common.gf import GF256, GF65536, SingularError
from support import reference

LENGTHS = [*range(70), 127, 128, 129, 255, 257, 511, 513, 1023, 2049, 4099, 20_001]


@pytest.fixture(params=gf.tiers())
def tier(request):
    before = gf.tier()
    gf.use_tier(request.param)
    yield
    gf.use_tier(before)


@pytest.fixture(params=[GF256, GF65536], ids=repr)
def field(request):
    return request.param


@pytest.fixture
def draw(field):
    rng = np.random.default_rng(1)
    return lambda *shape: rng.integers(field.order, size=shape, dtype=field.dtype)


def misaligned(array, offset):
    """A copy at any byte offset, inside a larger buffer whose other bytes must stay zero."""
    room = bytearray(offset + array.nbytes + 128)
    copy = np.frombuffer(room, array.dtype, array.size, offset)
    copy[:] = array
    return copy, room


def test_known_products():
    assert GF256.mul(70, 3) == 202
    assert GF256.mul(128, 2) == 0x1D
    assert GF65536.mul(0x8000, 2) == 0x100B


def test_every_element_has_its_inverse(field):
    assert all(field.mul(a, field.inverse(a)) == 1 for a in range(1, field.order))
    with pytest.raises(ZeroDivisionError):
        field.inverse(0)


def test_addmul_on_odd_lengths_and_alignments(tier, field, draw):
    for index, length in enumerate(LENGTHS):
        for offset in (0, 1, 3, 17, 33, 63):
            before, c = draw(length), int(draw(1)[0])
            dst, room = misaligned(before, offset)
            src, _ = misaligned(draw(length), index % 64)
            field.addmul(dst, src, c)
            assert np.array_equal(dst, before ^ reference.times(field, src, c))
            assert not any(room[:offset] + room[offset + dst.nbytes :])


def test_addmul_with_every_table_entry(tier, field):
    src = np.arange(0, field.order, 1 if field is GF256 else 97, dtype=field.dtype)
    for c in {byte << shift for byte in range(256) for shift in range(0, 8 * src.itemsize, 8)}:
        dst = np.zeros_like(src)
        field.addmul(dst, src, c)
        assert np.array_equal(dst, reference.times(field, src, c))


@pytest.mark.parametrize("inner", [0, 1, 3, 33, 65, 131])
def test_matmul(tier, field, draw, inner):
    for height, length in zip(range(14), [5, 2049, 4099, 0, *LENGTHS[-14:-4]], strict=True):
        a, rows = draw(height, inner), draw(inner, length)
        assert np.array_equal(field.matmul(a, rows), reference.matmul(field, a, rows))


def test_fold_pads_short_sources(tier, field, draw):
    sources = [draw(length) for length in (0, 1, 63, 700, 2500, 5001, 5001)]
    before, a = draw(5, 5001), draw(5, len(sources))
    rows = [bytearray(row.tobytes()) for row in before]
    field.fold(rows, a.tobytes(), [source.tobytes() for source in sources])
    padded = np.array([np.pad(source, (0, 5001 - len(source))) for source in sources])
    assert b"".join(rows) == (before ^ reference.matmul(field, a, padded)).tobytes()


@pytest.mark.parametrize("lengths", [(), (0, 0), (1, 700, 63), (*[9] * 131, 2500)], ids=len)
def test_fold_replaces_also_what_no_term_reaches(tier, field, draw, lengths):
    sources, rows, a = [draw(length) for length in lengths], draw(15, 5001), draw(15, len(lengths))
    a[:8, :128] = a[-1] = 0
    padded = np.zeros((len(sources), 5001), field.dtype)
    for row, source in zip(padded, sources, strict=True):
        row[: len(source)] = source
    field.fold(rows, a, sources, replace=True)
    assert np.array_equal(rows, reference.matmul(field, a, padded))


@pytest.mark.parametrize("count", [0, 1, 7])
def test_combine_gives_bytes_as_long_as_the_longest_source(tier, field, draw, count):
    sources, a = [draw(length) for length in (0, 2501, 63)], draw(count, 3)
    padded = np.array([np.pad(source, (0, 2501 - len(source))) for source in sources])
    expected = tuple(row.tobytes() for row in reference.matmul(field, a, padded))
    assert field.combine(count, a.tobytes(), [each.tobytes() for each in sources]) == expected
    assert field.combine(count, a, padded) == expected
    assert field.combine(count, b"", []) == (b"",) * count


@pytest.mark.parametrize(
    ("height", "width", "rank"), [(1, 1, 1), (70, 70, 70), (90, 75, 40), (40, 101, 33), (9, 9, 0)]
)
@pytest.mark.parametrize("density", [1, 0.05])
def test_eliminate(tier, field, draw, height, width, rank, density):
    matrix = reference.matmul(field, draw(height, rank), draw(rank, width))
    matrix[draw(height, width) >= density * field.order] = 0
    matrix[:, 5::7] = 0
    expected, pivots = reference.reduced(field, matrix)
    assert field.eliminate(matrix, width) == pivots
    assert np.array_equal(matrix, expected)


@pytest.mark.parametrize("length", [7, 2001])
def test_solve(tier, field, draw, length):
    a, x = draw(70, 67), draw(67, length)
    rows = reference.matmul(field, a, x)
    assert np.array_equal(field.solve(a, rows), x)
    with pytest.raises(SingularError, match="rank 60"):
        field.solve(a[:60], rows[:60])
    rows[3, 2] ^= 1
    with pytest.raises(SingularError, match="contradict"):
        field.solve(a, rows)


def test_misuse_raises(field, draw):
    row, matrix = draw(64), draw(4, 4)
    frozen = np.frombuffer(row.tobytes(), field.dtype)
    other_width = row.astype("u2" if field is GF256 else "u1")
    for error, call, *arguments in [
        (TypeError, field.addmul, row, row.astype(float), 1),
        (TypeError, field.addmul, row, other_width, 1),
        (TypeError, field.addmul, row, [1], 1),
        (TypeError, field.addmul, row, frozen, 1.5),
        (TypeError, field.addmul, row, frozen),
        (ValueError, field.addmul, row, frozen, field.order),
        (ValueError, field.addmul, row, frozen, -1),
        (ValueError, field.addmul, row, frozen, 2**80),
        (ValueError, field.addmul, row, draw(63), 1),
        (ValueError, field.addmul, row, draw(8, 8), 1),
        (ValueError, field.addmul, row[::2], draw(32), 1),
        (ValueError, field.addmul, frozen, row, 1),
        (ValueError, field.addmul, row[1:], row[:-1], 1),
        (TypeError, field.matmul, matrix.astype(int), matrix),
        (ValueError, field.matmul, matrix, draw(5, 4)),
        (ValueError, field.matmul, row, matrix),
        (ValueError, field.solve, matrix, draw(5, 4)),
        (ValueError, field.fold, matrix, draw(4, 4), matrix),
        (ValueError, field.fold, matrix, matrix, draw(4, 4)),
        (ValueError, field.fold, matrix[:2], draw(3, 2), draw(3, 4)),
        (ValueError, field.fold, [row, row], draw(2), [frozen]),
        (ValueError, field.fold, [row, draw(2)], draw(2), [draw(2)]),
        (ValueError, field.fold, [row], draw(2), [frozen]),
        (ValueError, field.fold, [row], draw(1), [draw(65)]),
        (ValueError, field.fold, row, draw(1), [frozen]),
        (TypeError, field.fold, [None], draw(1), [frozen]),
        (ValueError, field.combine, -1, b"", []),
        (ValueError, field.combine, 3, matrix, matrix),
        (ValueError, field.combine, 2, matrix, draw(8, 4)),
        (ValueError, field.combine, sys.maxsize, matrix, matrix),
        (MemoryError, field.combine, sys.maxsize, b"", []),
        (TypeError, field.combine, 1, draw(1), [None]),
        (ValueError, field.eliminate, matrix, 5),
        (ValueError, field.eliminate, matrix.T, 2),
        (ValueError, field.eliminate, row, 1),
    ]:
        with pytest.raises(error):
            call(*arguments)
    assert np.array_equal(row, frozen)


def test_other_threads_run_during_a_product():
    a = np.ones((600, 600), "u1")
    product = np.zeros((600, 30_000), "u1")
    rows = np.zeros_like(product)
    rows[0] = 1
    worker = threading.Thread(target=GF256.fold, args=(product, a, rows))
    worker.start()
    has_seen_it_half_done = False
    while worker.is_alive():
        has_seen_it_half_done |= bool(product[0, 0] and not product[-1, -1])
    worker.join()
    assert has_seen_it_half_done


def test_the_environment_picks_the_tier_and_numpy_is_not_needed():
    program = "import sys; from anyk.common import gf; print(gf.tier(), 'numpy' in sys.modules)"
    environment = os.environ | {"ANYK_GF_TIER": "scalar"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output == "scalar False\n"
    with pytest.raises(ValueError, match="no tier"):
        gf.use_tier("abacus")


def test_fields_cross_to_other_processes(field):
    assert pickle.loads(pickle.dumps(field)) is field
