import gc
import sys
import weakref

import numpy as np
import pytest

from anyk.common.codes.decoding.equations import Equations
from anyk.common.gf import GF256, GF65536

FIELDS = pytest.mark.parametrize("field", [GF256, GF65536], ids=repr)


@FIELDS
def test_it_holds_the_rows_that_were_added(field):
    rng, equations = np.random.default_rng(1), Equations(field)
    expected, unknowns = np.zeros((300, 90), field.dtype), []
    for index, row in enumerate(expected):
        if index % 3 == 1:
            # In place, so that the same list does not mean the same unknowns.
            unknowns[:] = rng.permutation(90)[: rng.choice([0, 5, 90])].tolist()
        row[unknowns] = rng.integers(1, field.order, len(unknowns))
        given = unknowns if index % 7 else tuple(unknowns)
        equations.add(given, row[unknowns].tobytes(), b"%d" % index)
    assert (equations.height, equations.width) == expected.shape
    assert equations.terms == np.count_nonzero(expected)
    assert equations.payloads == [b"%d" % index for index in range(300)]
    for first in (0, 123, 300):
        assert np.array_equal(equations.dense(first), expected[first:])
    sparse = equations.sparse()
    expected[sparse.row_of_each_term, sparse.columns] ^= sparse.coefficients
    assert not expected.any()


@FIELDS
def test_misuse_changes_nothing(field):
    equations, pair = Equations(field), np.array([3, 4], field.dtype).tobytes()
    equations.add([1, 0], pair, b"a")
    for error, call, *arguments in [
        (ValueError, equations.add, [1, 0], pair[:-1], b""),
        (ValueError, equations.add, [7], pair, b""),
        (ValueError, equations.add, [7, -1], pair, b""),
        ((ValueError, OverflowError), equations.add, [7, 2**32], pair, b""),
        (OverflowError, equations.add, [7, 2**80], pair, b""),
        (TypeError, equations.add, [7, None], pair, b""),
        (TypeError, equations.add, 7, pair, b""),
        (TypeError, equations.add, [1, 0], None, b""),
        (TypeError, equations.add, [1, 0], pair),
        (ValueError, equations.scatter, np.zeros((2, 2), field.dtype)),
        (ValueError, equations.scatter, np.zeros((1, 1), field.dtype)),
        (ValueError, equations.scatter, np.zeros(2, field.dtype)),
        (TypeError, equations.scatter, np.zeros((1, 2))),
        (ValueError, equations.__init__, GF65536),
    ]:
        with pytest.raises(error):
            call(*arguments)
    equations.add([1, 0], pair, b"b")
    assert equations.dense().tolist() == [[4, 3], [4, 3]]
    assert equations.payloads == [b"a", b"b"]


def test_an_argument_may_add_a_row_while_it_is_read():
    equations = Equations(GF256)

    class Meddling(int):
        def __eq__(self, other):
            equations.add(range(2000), bytes(2000), b"")
            return True

    equations.add([0], b"\1", b"")
    with pytest.raises(ValueError, match="one coefficient"):
        equations.add([Meddling(0)], b"\1", b"")
    assert (equations.height, equations.terms) == (2, 2001)


def test_it_lets_go_of_all_that_it_was_given():
    unknown, coefficients, payload = int("1000"), bytearray(b"\1"), bytearray(b"a")

    def references():
        gc.collect()
        return [sys.getrefcount(each) for each in (unknown, coefficients, payload, Equations)]

    before, equations = references(), Equations(GF256)
    for unknowns in ([unknown], [unknown], (unknown,), [0]):
        equations.add(unknowns, coefficients, payload)
    with pytest.raises(ValueError, match="one coefficient"):
        equations.add([unknown, 0], coefficients, payload)
    equations.add([unknown], coefficients, equations)
    watched = weakref.ref(equations)
    del equations, unknowns
    assert references() == before
    assert watched() is None
