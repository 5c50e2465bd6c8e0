from anyk.common.data.lineage import Boot, Lineage
from anyk.common.data.ranges import Ranges

ORIGINAL = Lineage((Boot(3, 5, 11), Boot(5, 9, 12), Boot(12, 14, 13)))
ALL = Ranges.between(0, 20)


def test_it_is_silent_on_numbers_that_no_boot_has():
    assert [ORIGINAL.boot_of(number) for number in (2, 4, 5, 9, 14)] == [None, 11, 12, None, None]


def test_copies_dispute_all_from_where_they_part():
    clone = Lineage((Boot(0, 3, 10), Boot(5, 7, 12), Boot(7, 8, 21)))
    assert ORIGINAL.disputed(clone, ALL) == clone.disputed(ORIGINAL, ALL) == Ranges.between(7, 20)


def test_what_only_one_lists_is_not_disputed():
    assert not ORIGINAL.disputed(Lineage(ORIGINAL.boots[1:]), ALL)
