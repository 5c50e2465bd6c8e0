"""The observer pattern, by which a lower layer tells those above it of an event."""

from collections.abc import Callable
from typing import Generic, ParamSpec

P = ParamSpec("P")


class Listeners(list[Callable[P, object]], Generic[P]):
    """A list of callbacks, which `notify` calls in the order in which they were appended."""

    def notify(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in self:
            listener(*args, **kwargs)
