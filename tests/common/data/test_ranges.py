import pytest
from hypothesis import given
from hypothesis import strategies as st

from anyk.common.data.ranges import Ranges
from anyk.common.encoding import Codec, encode
from anyk.common.errors import DamagedError

sets = st.sets(st.integers(0, 30))


@given(sets, sets)
def test_ranges_agree_with_sets(one, other):
    ours, theirs = Ranges.of(one), Ranges.of(other)
    assert ours | theirs == Ranges.of(one | other)
    assert ours - theirs == Ranges.of(one - other)
    assert ours & theirs == Ranges.of(one & other)
    assert {number for number in range(-1, 33) if number in ours} == one
    assert (ours.size, ours.stop, bool(ours)) == (len(one), max(one, default=-1) + 1, bool(one))
    assert {n for first, last in ours.inclusive() for n in range(first, last + 1)} == one


@pytest.mark.parametrize("bounds", [[1], [2, 1], [1, 1], [0, 2, 2, 3], [-1, 0]])
def test_bounds_out_of_order_do_not_decode(bounds):
    with pytest.raises(DamagedError):
        Codec(Ranges).decode(encode([bounds]))
