"""Which of a node's holdings are too thin, and which are more than it needs."""

from anyk.common.data.ranges import NOTHING, Ranges
from anyk.common.storage.holdings import Form, Holding
from anyk.node.protocol.store.row_store import RowStore


def is_thick(form: Form, any_now: int) -> bool:
    return form.nodes_needed <= any_now


def too_thin(holding: Holding, rows: RowStore) -> dict[Form, Ranges]:
    """The numbers that it holds, but not thick enough in the kind of rows that it now stores."""
    enough = [NOTHING, NOTHING, NOTHING]
    lesser = {}
    for form, numbers in holding.forms.items():
        if is_thick(form, rows.any_now) and form.is_sliced == rows.slices_level(form.level):
            enough[form.level] |= numbers
        else:
            lesser[form] = numbers
    # What a settled segment replaces is about to go.
    found = ((f, n - enough[f.level] - holding.superseded(f.level)) for f, n in lesser.items())
    return {form: numbers for form, numbers in found if numbers}


def is_preferred(slice_count: int, other: int, level: int, rows: RowStore) -> bool:
    """Of two codes that every node holds, the one to keep. All nodes order them alike."""
    if slice_count and other:
        return slice_count > other
    return slice_count != other and bool(slice_count) == rows.slices_level(level)


def is_too_thick(holding: Holding, rows: RowStore) -> bool:
    """Whether it has more combinations of some packet than it needs."""
    return any(
        form.share > 1 and form.share > len(rows.seeds_for(form.needed))
        for form, numbers in holding.forms.items()
        if numbers - holding.contested
    )


def has_two_codes(holding: Holding) -> bool:
    """Whether it has some packet in more than one form."""
    seen = [NOTHING, NOTHING, NOTHING]
    for form, numbers in holding.forms.items():
        if (numbers & seen[form.level]) - holding.contested:
            return True
        seen[form.level] |= numbers
    return False
