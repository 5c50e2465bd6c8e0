"""The commands of `anyk sim` that rerun a paper's experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, get_args

import click

from anyk.cli.narration import show
from anyk.cli.options import (
    FILE,
    decoder_option,
    gossip_method_option,
    json_option,
    mesh_flags_for,
    size_option,
)
from anyk.cli.terminal import progress
from anyk.common.codes.decoding import Method
from anyk.common.codes.regenerating.code import Code
from anyk.common.errors import InputError
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.experiments.churn import measure_churn
from anyk.lab.experiments.fountain import measure_fountain
from anyk.lab.experiments.gossip import Landscape, measure_average
from anyk.lab.experiments.growth import Disaster, measure_at_sink, measure_drain
from anyk.lab.experiments.ltcds import measure_ltcds
from anyk.lab.faults.traces import read_trace


@dataclass(frozen=True)
class Experiment:
    """Returned by an experiment's command. A sweep runs `job`; a single run calls `alone`, which
    also prints the result."""

    job: Callable[[], Any]
    alone: Callable[[], None]


def measurement(job: Callable[[], Any], as_json: bool) -> Experiment:
    def alone() -> None:
        with progress("Simulating"):
            result = job()
        show(result, as_json)

    return Experiment(job, alone)


@click.command(epilog="Example: anyk sim drain --random 100 --radius 0.3 --scheme uncoded")
@mesh_flags_for("growth")
@click.option("--trials", type=click.IntRange(1), help="Sinks that watch the run. [default: 10]")
@click.option("--disaster-radius", type=click.FloatRange(0), metavar="R", help="From the centre.")
@click.option("--disaster-round", type=click.IntRange(1), metavar="T")
@decoder_option
@json_option
def drain(
    blueprint: Blueprint,
    seed: int,
    trials: int | None,
    disaster_radius: float | None,
    disaster_round: int | None,
    method: Method,
    as_json: bool,
) -> Experiment:
    """Count the rounds until a sink that gets one codeword a round has the data."""
    disaster = None
    if disaster_radius is not None and disaster_round:
        disaster = Disaster(disaster_radius, disaster_round)
    elif disaster_radius is not None or disaster_round:
        raise InputError("give both --disaster-radius and --disaster-round")
    trials = trials or min(10, len(blueprint.topology.ids))
    job = partial(measure_drain, blueprint, seed, trials=trials, method=method, disaster=disaster)
    return measurement(job, as_json)


@click.command("at-sink", epilog="Example: anyk sim at-sink --source-count 128")
@click.option("--source-count", type=click.IntRange(1, 2000), default=128, metavar="K")
@click.option("--trials", type=click.IntRange(1), default=100)
@click.option("--seed", type=int, default=1)
@json_option
def at_sink(source_count: int, trials: int, seed: int, as_json: bool) -> Experiment:
    """Compare degree distributions from a perfect encoder, at a sink that peels."""
    return measurement(partial(measure_at_sink, source_count, seed, trials=trials), as_json)


@click.command(epilog="Example: anyk sim ltcds --random 200 --source-count 20 --scheme ltcds2")
@mesh_flags_for("ltcds1")
@click.option("--trials", type=click.IntRange(1), default=200, help="Queries of each size.")
@json_option
def ltcds(blueprint: Blueprint, seed: int, trials: int, as_json: bool) -> Experiment:
    """Build an LT code by random walks; report its decoding, degrees and estimates."""
    return measurement(partial(measure_ltcds, blueprint, seed, trials=trials), as_json)


@click.command(epilog="Example: anyk sim fountain --grid 30x30 --source-count 200")
@mesh_flags_for("fountain")
@click.option("--trials", type=click.IntRange(1), default=50, help="How many queries.")
@json_option
def fountain(blueprint: Blueprint, seed: int, trials: int, as_json: bool) -> Experiment:
    """Compare the pulled fountain code with its lemma, and with a central encoder."""
    return measurement(partial(measure_fountain, blueprint, seed, trials=trials), as_json)


@click.command(epilog="Example: anyk sim average --random 500 --method geographic --values spike")
@mesh_flags_for("dec")
@gossip_method_option
@click.option("--error", type=click.FloatRange(1e-9, 1), default=1e-3, metavar="E")
@click.option("--values", "kind", type=click.Choice(get_args(Landscape)), default="linear")
@json_option
def average(blueprint: Blueprint, seed: int, as_json: bool, **choices: Any) -> Experiment:
    """Count the transmissions until gossip has ‖x - mean‖ / ‖x(0)‖ below E."""
    return measurement(partial(measure_average, blueprint, seed, **choices), as_json)


@click.command(
    epilog="Example: anyk sim churn skype.avt --random 200 --radius 0.3 --repair-after 1d"
)
@click.argument("trace", type=FILE)
@mesh_flags_for("dec")
@click.option("--n", type=click.IntRange(1), default=14, help="Holders of each file.")
@click.option("--k", type=click.IntRange(1), default=7, help="How many suffice.")
@click.option("--d", type=click.IntRange(1), help="How many help in a repair. [default: n - 1]")
@click.option("--code", default="msr", metavar="msr|mbr|POINT")
@click.option("--files", type=click.IntRange(1, 1000), default=4)
@size_option("--size", "size_bytes", default="1MiB")
@click.option("--days", type=click.FloatRange(0.1), help="[default: the whole trace]")
@json_option
def churn(
    trace: Path,
    blueprint: Blueprint,
    seed: int,
    n: int,
    k: int,
    d: int | None,
    code: str,
    as_json: bool,
    **choices: Any,
) -> Experiment:
    """Keep files through an availability trace (.avt). Downloads are shares of a file."""
    if not 0 < choices["size_bytes"] <= 2**30:
        raise InputError("--size is from 1 byte to 1GiB")
    hosts, chosen = read_trace(trace), Code.named(n, k, d or n - 1, code)
    return measurement(partial(measure_churn, blueprint, seed, hosts, chosen, **choices), as_json)


COMMANDS = average, churn, drain, at_sink, ltcds, fountain
