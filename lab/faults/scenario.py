"""The scenario file. Each kind of fault is one model, which is also its one-line command."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from anyk.common.config.schema import Id
from anyk.common.config.settings import Model
from anyk.common.impairments import Lie
from anyk.common.units import parse_duration, parse_share, parse_size


def _from_text(parse: Callable[[str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else value)


def _signed_duration(text: str) -> float:
    return -parse_duration(text[1:]) if text.startswith("-") else parse_duration(text.lstrip("+"))


def _pair(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


def _length(value: Any) -> Any:
    if isinstance(value, str) and value.strip().endswith("%"):
        parse_share(value)
        return value.strip()
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{value!r} is neither a number nor a percentage") from None


Time = Annotated[float, Field(ge=0, le=1e8), _from_text(parse_duration)]
Period = Annotated[float, Field(ge=0.001, le=1e8), _from_text(parse_duration)]
Share = Annotated[float, Field(ge=0, le=1), _from_text(parse_share)]
Size = Annotated[int, Field(ge=1), _from_text(parse_size)]
# In the mesh's own units, or as a percentage of its extent.
Length = Annotated[float | str, BeforeValidator(_length)]
Place = Annotated[tuple[Length, Length], BeforeValidator(_pair)]


class Fault(Model):
    """The base of all faults. `at` is the time from the scenario's start."""

    at: Time = 0


class Aimed(Fault):
    """A fault whose nodes may be chosen by id, by count or by share."""

    nodes: list[Id] | None = None
    count: int | None = Field(default=None, ge=0, description="This many nodes, at random.")
    share: Share | None = Field(default=None, description="This share of the nodes, at random.")

    @property
    def names_nodes(self) -> bool:
        return (self.nodes, self.count, self.share) != (None, None, None)

    @model_validator(mode="after")
    def _aims_one_way(self) -> Self:
        if [self.nodes, self.count, self.share].count(None) < 2:
            raise ValueError("give only one of nodes, count and share")
        return self


class Lasting(Aimed):
    """A fault that may be undone after a given time."""

    lasts: Period | None = Field(default=None, alias="for", description="Undo it after this long.")


class Harmful(Lasting):
    """A fault that must name its nodes. It never defaults to all of them."""

    @model_validator(mode="after")
    def _names_victims(self) -> Self:
        if not self.names_nodes:
            raise ValueError("say which nodes: by id, or with count or share")
        return self


class Kill(Harmful):
    """Kill nodes, as a power cut does. Their disks stay."""

    do: Literal["kill"]


class Destroy(Harmful):
    """Kill nodes and wipe their disks."""

    do: Literal["destroy"]


class Restart(Aimed):
    """Start nodes again, killing those that run. Without ids: all that are down."""

    do: Literal["restart"]


class Pause(Harmful):
    """Freeze nodes. Their connections stay open."""

    do: Literal["pause"]


class Resume(Aimed):
    """Let paused nodes run."""

    do: Literal["resume"]


class Partition(Harmful):
    """Cut these nodes off from the rest. A count or share picks a connected patch."""

    do: Literal["partition"]


class Heal(Aimed):
    """Undo partitions, bad links, clock jumps, pauses and lies."""

    do: Literal["heal"]


class Loss(Lasting):
    """Lose frames on these nodes' links, or on all."""

    do: Literal["loss"]
    rate: Share = Field(description="The share of frames lost, each way.")


class Slow(Lasting):
    """Delay or throttle these nodes' links, or all."""

    do: Literal["slow"]
    delay: Annotated[Time, Field(le=3600)] = Field(default=0, description="Added each way.")
    jitter: Annotated[Time, Field(le=3600)] = Field(default=0, description="Up to this much more.")
    bandwidth: Size | None = Field(default=None, description="Bytes a second, each way.")


class Clock(Lasting):
    """Make the time of day jump."""

    do: Literal["clock"]
    by: Annotated[float, Field(ge=-3e9, le=3e9), _from_text(_signed_duration)] = Field(
        description="Such as 90s or -5y."
    )


class Corrupt(Harmful):
    """Damage stored rows, as a failing disk does."""

    do: Literal["corrupt"]
    lasts: None = Field(default=None, alias="for")
    rows: Share = Field(default=0.5, description="The share of each node's rows.")


class Lying(Harmful):
    """Make nodes lie. `heal` makes them honest again."""

    do: Literal["lie"]
    kind: Lie


class Disaster(Fault):
    """Destroy every node in a disc."""

    do: Literal["disaster"]
    center: Place = Field(default=("50%", "50%"), description="X,Y: units, or shares as in 50%.")
    radius: Length = Field(description="In units, or a share of the longer side as in 30%.")


class Fire(Fault):
    """Destroy nodes outward from one, a hop at a time."""

    do: Literal["fire"]
    origin: Id | None = Field(default=None, alias="from", description="[default: at random]")
    every: Period = Field(default=2, description="The time for one hop.")
    share: Share = Field(default=0.5, description="It burns out after this share of the nodes.")


class Churn(Lasting):
    """Kill and restart nodes at random."""

    do: Literal["churn"]
    up: Period = Field(default=30, description="How long a node runs, on average.")
    down: Period = Field(default=5, description="How long it is away, on average.")
    wipes: Share = Field(default=0, description="The share of deaths that cost the disk.")


class Trace(Lasting):
    """Kill and restart nodes as the hosts of an availability trace (.avt) came and went."""

    do: Literal["trace"]
    file: Path = Field(description="Lines of: id, count, then up and down times in seconds.")
    speed: float = Field(default=1, gt=0, description="Seconds of trace for each second here.")
    start: Time = Field(default=0, description="Where in the trace to begin.")


AnyFault = (Kill | Destroy | Restart | Pause | Resume | Partition | Heal) | (
    Loss | Slow | Clock | Corrupt | Lying | Disaster | Fire | Churn | Trace
)


class Workload(Model):
    """Each running source is given `readings` generated readings, `every` so often."""

    every: Period = 1
    readings: int = Field(default=1, ge=0, le=10_000)
    size: Size = 40
    until: Time | None = None


class Scenario(Model):
    """A scenario file: its duration, workload and faults."""

    duration: Period
    seed: int = 1
    report_every: Period = 10
    # Where the collector attaches. By default it attaches to every running node.
    collect_via: list[Id] | None = None
    workload: Workload = Field(default_factory=Workload)
    faults: list[Annotated[AnyFault, Field(discriminator="do")]] = Field(default=[], alias="fault")

    @model_validator(mode="after")
    def _ends_after_its_faults(self) -> Self:
        for fault in self.faults:
            if fault.at > self.duration:
                raise ValueError(f"a fault at {fault.at:g} s is past the duration; lengthen that")
        return self
