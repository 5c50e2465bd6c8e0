import pytest

from anyk.common.errors import DamagedError
from anyk.common.storage.pages import Listing
from anyk.common.storage.row_reader import Pages


def pages_of(next_by_start, start):
    """The pages of a node that answers each start with this `next`, and the starts fetched."""
    fetched = []

    async def fetch(at):
        fetched.append(at)
        return Listing([], next_by_start[at])

    return Pages(fetch, start), fetched


async def test_each_page_starts_where_the_last_said():
    pages, fetched = pages_of({0: 3, 3: 7, 7: None}, 0)
    assert [page.next async for page in pages] == [3, 7, None]
    assert fetched == [0, 3, 7]


async def test_a_page_is_fetched_only_when_it_is_wanted():
    pages, fetched = pages_of({0: 3, 3: None}, 0)
    assert not fetched
    await anext(pages)
    assert fetched == [0]


async def test_without_a_start_nothing_is_fetched():
    pages, fetched = pages_of({}, None)
    assert [page async for page in pages] == fetched == []


@pytest.mark.parametrize("stuck_at", [(2, 5), (2, 4), (0, 0)])
async def test_a_cursor_that_does_not_advance_is_refused(stuck_at):
    pages, _ = pages_of({(2, 0): (2, 5), (2, 5): stuck_at}, (2, 0))
    await anext(pages)
    assert (await anext(pages)).next == stuck_at
    with pytest.raises(DamagedError, match="same page"):
        await anext(pages)
