"""Asks one node for an average, and puts its answer in users' terms."""

import asyncio
import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

import msgspec

from anyk.common.config.schema import check_topic_filter
from anyk.common.errors import AnykError, InputError
from anyk.common.net.mesh import Mesh
from anyk.common.net.rpc import RefusedError
from anyk.common.wire import averages
from anyk.common.wire.averages import Averaged, Field, GossipMethod, Question, Separator
from anyk.common.wire.requests import Average as AverageOrder

_POLL_S = 0.1
# Beyond the question's own patience, for the last sweep.
_SPARE_S = 30.0


@dataclass(frozen=True)
class Average:
    """An average over the sources in reach. The statistics are None if none has the value."""

    mean: float | None
    variance: float | None
    sum: float
    count: int
    min: float | None
    max: float | None
    # Sources whose latest reading has no such finite number, or that have no reading.
    left_out: int
    nodes: int
    # False if time ran out first.
    converged: bool
    # How far the nodes' means lie apart. The true one is among them. None if that is not known.
    error: float | None
    method: str
    # More than one if nodes died or left on the way.
    runs: int
    # Σ weight · value, for each set of weights.
    projections: tuple[float, ...]


def make_question(
    mesh: Mesh,
    field: str | int,
    *,
    topic: str | None = None,
    separator: Separator | None = None,
    weights: Sequence[Mapping[str, float]] = (),
    method: GossipMethod | None = None,
    tolerance: float = 1e-6,
    timeout_s: float = 60.0,
) -> Question:
    name = str(field).strip()
    if not name or (name.lstrip("-").isdecimal() and not 1 <= int(name[:9]) <= 100_000):
        raise InputError(f"the field is a name, or a column number from 1, not {name!r}")
    if not 0 < timeout_s <= averages.LONGEST_PATIENCE_S:
        raise InputError(f"the timeout is above 0 and at most {averages.LONGEST_PATIENCE_S:g} s")
    if not all(isinstance(each, Mapping) for each in weights):
        raise InputError("weights is a list, and each of its items maps sources to numbers")
    if len(weights) > averages.PROJECTIONS or sum(map(len, weights)) > averages.WEIGHTS:
        raise InputError(
            f"give at most {averages.PROJECTIONS} sets of weights, and {averages.WEIGHTS:,} in all"
        )
    try:
        projections = [{mesh.member(n).id: float(w) for n, w in each.items()} for each in weights]
        wanted = Field(name, topic and check_topic_filter(topic), separator, projections)
        question = Question(wanted, method, float(tolerance), float(timeout_s))
        return msgspec.convert(msgspec.to_builtins(question), Question)
    except (TypeError, ValueError, msgspec.ValidationError) as error:
        raise InputError(f"the question cannot be asked: {error}") from None


async def ask_average(
    mesh: Mesh,
    via: str,
    question: Question,
    on_progress: Callable[[Average], None] = lambda _: None,
) -> Average:
    order, loop = AverageOrder(secrets.randbits(60), question), asyncio.get_running_loop()
    deadline = loop.time() + question.patience_s
    with closing(mesh.client(via)) as client:
        if not mesh.may_be_up(via):
            raise AnykError(f"node {via} is not running; start it, or ask another with --via")
        while loop.time() < deadline + _SPARE_S:
            try:
                answer = await client.call(order, Averaged, patience_s=_SPARE_S)
                on_progress(so_far := summarize(answer))
                if answer.is_final:
                    return so_far
            except RefusedError as error:
                if not error.refusal.temporary or loop.time() > deadline:
                    raise
                await asyncio.sleep(10 * _POLL_S)
            await asyncio.sleep(_POLL_S)
    raise AnykError(f"node {via} restarted while it was asked; ask again")


def summarize(answer: Averaged) -> Average:
    value, sources, *projections = answer.columns
    count = max(1, round(value.count)) if value else 0
    return Average(
        mean=value.mean if value else None,
        variance=value.variance if value else None,
        sum=count * value.mean if value else 0.0,
        count=count,
        min=value.low if value else None,
        max=value.high if value else None,
        left_out=max(0, round(sources.count) - count) if sources else 0,
        nodes=round(answer.nodes),
        converged=answer.has_converged,
        error=answer.spreads[0] if answer.spreads else None,
        method=answer.method,
        runs=answer.runs,
        projections=tuple(count * each.mean if each else 0.0 for each in projections),
    )
