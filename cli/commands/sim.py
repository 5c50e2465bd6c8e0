"""anyk sim"""

import functools
import itertools
import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from anyk.cli.commands.experiments import COMMANDS, Experiment, measurement
from anyk.cli.main import Exit
from anyk.cli.narration import csv_text, flat, play_and_report, show
from anyk.cli.options import (
    FILE,
    MOST_RUNS,
    Command,
    decoder_option,
    id_list,
    json_option,
    mesh_flags,
    options,
    pool_flags,
    report_flags,
    seed_range,
    share_option,
    size_option,
    time_option,
)
from anyk.cli.terminal import progress, say, show_json
from anyk.common.atomic_write import check_writable
from anyk.common.errors import InputError
from anyk.common.impairments import LinkModel
from anyk.common.words import count
from anyk.deploy.layout.blueprint import Blueprint
from anyk.lab.chaos.run import run_chaos, run_with_liar
from anyk.lab.faults.scenario_file import is_setting, load_scenario
from anyk.lab.parallel import run_all
from anyk.lab.sim.replay import simulate
from anyk.lab.sim.store import measure_store
from anyk.node.protocol.schemes import find_scheme


def _link_flags(command: Command) -> Command:
    @functools.wraps(command)
    def with_links(
        delay: float,
        jitter: float,
        loss: float,
        duplication: float,
        bandwidth: int | None,
        **rest: Any,
    ) -> Any:
        if loss >= 1 or duplication > 1 or bandwidth == 0:
            raise InputError("--loss must be below 1, --duplication at most 1, --bandwidth above 0")
        return command(
            links=LinkModel(delay, jitter, loss, duplication, bandwidth or math.inf), **rest
        )

    return options(
        time_option("--delay", default="5ms", help="Of a hop."),
        time_option("--jitter", default="0", help="Reorders."),
        share_option("--loss", default="0", help="Of frames."),
        share_option("--duplication", default="0"),
        size_option("--bandwidth", help="Of a link, a second."),
    )(with_links)


@click.group(commands=COMMANDS, epilog="Example: anyk sim store --grid 6x5")
def sim() -> None:
    """Run the daemons' own protocol in virtual time. The same seed gives the same run."""


@sim.result_callback()
def _run_alone(result: Experiment | Exit | None) -> Exit | None:
    if not isinstance(result, Experiment):
        return result
    result.alone()
    return None


@sim.command(epilog="Example: anyk sim store --random 200 --source-count 20 --query nearest")
@mesh_flags
@_link_flags
@click.option("--query", type=click.Choice(["random", "nearest"]), default="random")
@click.option("--query-size", type=click.IntRange(1), metavar="H", help="[default: M]")
@click.option("--trials", type=click.IntRange(1), default=1000, help="How many queries.")
@size_option("--reading-size", "reading_bytes", default="64")
@click.option("--with-originals", is_flag=True, help="Also use what sources keep of their own.")
@decoder_option
@json_option
def store(blueprint: Blueprint, seed: int, as_json: bool, **choices: Any) -> Experiment:
    """Spread one generation, then see how often a set of nodes returns it whole."""
    return measurement(partial(measure_store, blueprint, seed, **choices), as_json)


def _change(text: str) -> tuple[str, str]:
    name, _, value = map(str.strip, text.partition("="))
    if not (name and value):
        raise ValueError(f"{text!r} is not like fire.share=50%")
    return name, value


@sim.command(epilog="Example: anyk sim run examples/scenarios/fire.toml --grid 6x5")
@click.argument("file", type=FILE)
@mesh_flags
@_link_flags
@click.option(
    "--set",
    "changes",
    type=_change,
    multiple=True,
    metavar="NAME=VALUE",
    help="Replace a setting of the file, such as duration, workload.every, fire.share, or "
    "kill.2.for in the second kill. Repeatable.",
)
@report_flags
@json_option
def run(
    file: Path,
    blueprint: Blueprint,
    seed: int,
    links: LinkModel,
    changes: tuple[tuple[str, str], ...],
    report: Path | None,
    plot: Path | None,
    as_json: bool,
) -> Experiment:
    """Play a scenario file. --seed, if given, also replaces the scenario's."""
    scenario = load_scenario(file, dict(changes))
    if (
        click.get_current_context().get_parameter_source("seed")
        != click.core.ParameterSource.DEFAULT
    ):
        scenario = scenario.model_copy(update={"seed": seed})
    job = partial(simulate, blueprint, seed, scenario, links)
    title = ", ".join([file.name, *(f"{name} = {value}" for name, value in changes)])
    return Experiment(job, partial(play_and_report, job, title, report, plot, as_json))


@sim.command(epilog="Example: anyk sim chaos --seeds 1..100")
@click.option("--seeds", type=seed_range, default="1..20", metavar="A..B")
@click.option("--scheme", metavar="NAME", help="[default: each seed picks one]")
@click.option("--liars", "has_liar", is_flag=True, help="One member lies, each kind in turn.")
@pool_flags
@json_option
def chaos(
    seeds: range,
    scheme: str | None,
    has_liar: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> Exit:
    """Check every promise under random meshes and faults."""
    if scheme:
        find_scheme(scheme)
    runs, run = [], run_with_liar if has_liar else run_chaos
    with progress("Seeds") as update:
        for result in run_all([partial(run, seed, scheme) for seed in seeds], jobs, scheduler):
            runs.append(result)
            update(len(runs), len(seeds))
            if result["failure"]:
                replay = f"anyk sim chaos --seeds {result['seed']}" + (
                    f" --scheme {scheme}" if scheme else ""
                )
                replay += " --liars" * has_liar
                say(f"Seed {result['seed']} broke {result['failure']}. Replay it: {replay}")
    failed = sum(bool(each["failure"]) for each in runs)
    if as_json:
        show_json(runs)
    elif len(runs) == 1:
        show(runs[0], as_json=False)
    else:
        faults, readings = (sum(each[key] for each in runs) for key in ("faults", "acknowledged"))
        click.echo(
            f"{len(runs) - failed:,} of {count(len(runs), 'seed')} kept every promise, "
            f"through {count(faults, 'fault')} and {count(readings, 'reading')}."
        )
    return Exit.FAILED if failed else Exit.DONE


def _variation(text: str) -> tuple[str, list[str]]:
    name, _, values = text.partition("=")
    if not id_list(values):
        raise ValueError(f"{text!r} is not like any=5,7,9")
    return name.strip().removeprefix("--"), id_list(values)


@sim.command(
    context_settings={"ignore_unknown_options": True},
    epilog="Example: anyk sim sweep store --grid 8x8 --vary scheme=dec,replicate --seeds 1..5",
)
@click.argument("experiment")
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--vary",
    type=_variation,
    multiple=True,
    metavar="FLAG=A,B,...",
    help="It overrides the same flag. With `run`, also a setting of the scenario, such as "
    "fire.share. Repeatable.",
)
@click.option("--seeds", type=seed_range, default="1", metavar="A..B")
@pool_flags
@click.option("-o", "--output", type=FILE, help="[default: standard output]")
def sweep(
    experiment: str,
    flags: tuple[str, ...],
    vary: tuple[tuple[str, list[str]], ...],
    seeds: range,
    jobs: int | None,
    scheduler: str | None,
    output: Path | None,
) -> None:
    """Run an experiment for every combination of values and seeds, and write CSV."""
    names = [name for name in sim.commands if name not in ("chaos", "sweep")]
    if experiment not in names:
        raise InputError(f"there is no experiment {experiment!r}; choose from {', '.join(names)}")
    if any(flag.partition("=")[0] == "--seed" for flag in flags):
        raise InputError("a sweep takes --seeds A..B, not --seed")
    if "plot" in [*dict(vary), *(flag.partition("=")[0].removeprefix("--") for flag in flags)]:
        raise InputError("a sweep writes only CSV; draw one run with `anyk sim run --plot`")
    if len(dict(vary)) < len(vary):
        raise InputError("a flag is varied twice; list all its values in one --vary")
    axes = {**dict(vary), "seed": dict(vary).get("seed") or list(map(str, seeds))}
    if math.prod(map(len, axes.values())) > MOST_RUNS:
        raise InputError(f"that is over {MOST_RUNS:,} runs; vary less")
    points = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]
    if output:
        check_writable(output)
    work = [_job_at(experiment, flags, point) for point in points]
    with ExitStack() as stack:
        update = stack.enter_context(progress("Runs", is_hidden=not output))
        file = sys.stdout
        for done, (point, result) in enumerate(
            zip(points, run_all(work, jobs, scheduler), strict=True)
        ):
            # Opened late, so that a sweep that cannot start costs no earlier result.
            if output and not done:
                file = stack.enter_context(output.open("w", encoding="utf-8"))
            labels = {name.replace("-", "_"): value for name, value in point.items()}
            rows = [
                labels | flat(row) for row in (result if isinstance(result, list) else [result])
            ]
            file.write(csv_text(rows, with_header=not done))
            file.flush()
            update(done + 1, len(points))


def _job_at(experiment: str, flags: tuple[str, ...], point: dict[str, str]) -> Callable[[], Any]:
    command, parent = sim.commands[experiment], click.get_current_context().parent
    words = list(flags)
    for name, value in point.items():
        is_in_file = experiment == "run" and is_setting(name)
        words.append(f"--set={name}={value}" if is_in_file else f"--{name}={value}")
    with command.make_context(experiment, words, parent) as context:
        prepared: Experiment = command.invoke(context)
    return prepared.job
