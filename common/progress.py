"""The callback by which long operations report progress."""

from collections.abc import Callable

# Called with the amount done and the total.
OnProgress = Callable[[int, int], None]


def ignore_progress(done: int, total: int) -> None:
    pass
