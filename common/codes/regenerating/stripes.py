"""Decodes one stripe of a file from any fragments that determine it. The caller does the I/O."""

from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from typing import Protocol, TypeVar

from anyk.common.codes.regenerating.code import Code, combine
from anyk.common.codes.regenerating.ranks import decoding_plan


class Coded(Protocol):
    """A fragment, as far as planning a decode needs it."""

    @property
    def coefficients(self) -> bytes: ...


F = TypeVar("F", bound=Coded)
_plan = lru_cache(maxsize=16)(decoding_plan)


async def decode_stripe(
    code: Code,
    fragments: list[F],
    draw: Callable[[list[tuple[F, bytes]]], Awaitable[Sequence[object]]],
) -> list[bytes] | None:
    """The stripe's blocks, or None if too few fragments have it. Those that fail are removed.

    `draw` gets fragments, each with a matrix that picks from its rows, and returns a list of rows
    for each that answers.
    """
    while plan := _plan(code, tuple(each.coefficients for each in fragments)):
        asked = [(each, picks) for each, picks in zip(fragments, plan[0], strict=True) if picks]
        answers = [rows if isinstance(rows, list) else [] for rows in await draw(asked)]
        if all(answers):
            return combine(plan[1], [row for rows in answers for row in rows])
        failed = [each for (each, _), rows in zip(asked, answers, strict=True) if not rows]
        fragments[:] = [each for each in fragments if each not in failed]
    return None
