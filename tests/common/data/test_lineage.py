from anyk.common.data.lineage import Lineage
from anyk.common.data.ranges import Ranges

ORIGINAL = Lineage(((3, 11), (5, 12), (9, 13)))
ALL = Ranges.between(0, 20)


def test_a_boot_lasts_until_the_next():
    assert [ORIGINAL.boot_of(number) for number in (2, 3, 4, 5, 99)] == [None, 11, 11, 12, 13]


def test_copies_dispute_all_from_where_they_part():
    clone = Lineage(((0, 10), (3, 11), (5, 12), (7, 21)))
    assert ORIGINAL.disputed(clone, ALL) == clone.disputed(ORIGINAL, ALL) == Ranges.between(7, 20)


def test_what_only_one_lists_is_not_disputed():
    assert not ORIGINAL.disputed(Lineage(ORIGINAL.boots[1:]), ALL)
