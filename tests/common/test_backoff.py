from itertools import islice

from anyk.common.backoff import next_wait, waits


def test_a_wait_doubles_up_to_the_longest():
    assert [next_wait(wait_s, 5) for wait_s in (1, 2.5, 3, 60)] == [2, 5, 5, 5]
    assert next_wait(1e9) == 2e9


def test_waits_start_at_the_first_and_stay_at_the_longest():
    assert list(islice(waits(0.25, 1.5), 6)) == [0.25, 0.5, 1, 1.5, 1.5, 1.5]


def test_waits_grow_by_the_factor_given():
    assert list(islice(waits(4, factor=1.5), 4)) == [4, 6, 9, 13.5]
