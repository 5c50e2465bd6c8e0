"""How long work says how far it is."""

from collections.abc import Callable

# Told what is done, and what there is to do in all.
OnProgress = Callable[[int, int], None]


def ignore_progress(done: int, total: int) -> None:
    pass
