"""anyk plan"""

import math
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import click

from anyk.cli.options import (
    FILE,
    encoding_option,
    json_option,
    share_option,
    size_option,
    time_option,
)
from anyk.cli.terminal import say, show_json, show_table, size
from anyk.common.config.schema import validate
from anyk.common.config.settings import Parameters, usual_any
from anyk.common.errors import InputError
from anyk.common.tables.readings import read_rows
from anyk.common.tables.text import TextFile
from anyk.common.words import count, days_in_words
from anyk.deploy.layout.blueprint import COMPACT_AFTER_S
from anyk.lab import planning
from anyk.lab.faults.traces import read_trace
from anyk.lab.planning import DAY_S, PRESETS, Churn, Option
from anyk.lab.sensor_costs import SAMPLED_READINGS, SensorCosts, incompressible, sensor_costs


@click.command(epilog="Example: anyk plan --nodes 54 --sample one-sensor.csv --every 30s")
@click.option("--nodes", type=click.IntRange(2, 100_000), default=50, help="The size of the mesh.")
@click.option("--sources", type=click.IntRange(1), help="[default: every node]")
@click.option("--sample", type=FILE, help="Readings of one sensor, in order, a line each.")
@size_option("--reading-size", help="Without a sample. They are taken not to compress.")
@time_option("--every", help="How often a source takes a reading. [default: 30s]")
@click.option("--any", "any_m", type=click.IntRange(1), metavar="M", help="As for init.")
@time_option("--epoch", default="5s", help="As for init.")
@size_option("--store-size", default="4GiB", help="What a node may store.")
@encoding_option
@size_option(
    "--rate", help="New data a day, for the churn model. [default: the readings, or 100MB]"
)
@time_option("--keep", default="30d", help="For how long.")
@click.option("--preset", type=click.Choice(list(PRESETS), case_sensitive=False))
@click.option("--trace", type=FILE, help="Estimate the churn from this .avt file.")
@share_option("--availability", help="Of the time, a node is up.")
@share_option("--failure-rate", help="Of the nodes, lost for good a day.")
@time_option("--repair-after", default="1d", help="In the trace, a longer absence is a loss.")
@share_option("--target", default="1e-4", help="Of the time, data may be out of reach.")
@click.option("--k", type=click.IntRange(1, 1000), default=7, help="Fragments that suffice.")
@click.option("--nearest", is_flag=True, help="Compare closest to the target, even just above it.")
@json_option
def plan(
    nodes: int,
    sources: int | None,
    sample: Path | None,
    reading_size: int | None,
    every: float | None,
    any_m: int | None,
    epoch: float,
    store_size: int,
    encoding: str | None,
    rate: int | None,
    keep: float,
    target: float,
    k: int,
    nearest: bool,
    as_json: bool,
    **about_churn: Any,
) -> None:
    """Work out what readings will cost, and which settings suit nodes that come and go.

    With --sample or --reading-size: disk, days until full, traffic and card writes. With --preset,
    --trace or --availability: ways of keeping data compared, and settings to use.
    """
    if not 0 < target <= 0.5:
        raise InputError("--target is above 0 and at most 0.5, as in 1e-4 or 0.01%")
    sources = min(sources or nodes, nodes)
    has_churn = any(about_churn[name] is not None for name in about_churn if name != "repair_after")
    found: dict[str, Any] = {}
    if sample or reading_size is not None or every is not None or not has_churn:
        settings = {"source_count": sources, "storage_count": nodes, "epoch_s": epoch}
        settings |= {"any": any_m or usual_any(sources, nodes), "compact_after_s": COMPACT_AFTER_S}
        parameters, every = validate(Parameters, settings), 30.0 if every is None else every
        readings = _readings(sample, reading_size, encoding, parameters.reading_bytes)
        if not 1e-3 <= every <= DAY_S:
            raise InputError("--every is from 1ms to 1d")
        costs = sensor_costs(readings, every, parameters, store_size)
        mean_bytes = sum(map(len, readings)) / len(readings)
        rate = round(mean_bytes * sources * DAY_S / every) if rate is None else rate
        found["readings"] = {"any": parameters.any, "reading_bytes": mean_bytes} | asdict(costs)
        if not as_json:
            _show_costs(costs, parameters, mean_bytes, every, is_bound=not sample)
        if not has_churn:
            if as_json:
                show_json(found)
            return
    churn, kept = _churn(**about_churn), (100_000_000 if rate is None else rate) * keep / DAY_S
    options = planning.compare(nodes, min(k, nodes - 1), churn, target, nearest=nearest)
    code = planning.recommend_file_code(nodes, churn, target)
    most = planning.recommend_any(nodes, sources, churn, target)

    def figures(option: Option) -> dict[str, Any]:
        totals = {"storage_bytes": option.storage, "traffic_bytes_per_day": option.traffic}
        return asdict(option) | {name: round(kept * share) for name, share in totals.items()}

    if as_json:
        advice = {"any": most, "files": code and figures(code)}
        found |= {"strategies": list(map(figures, options)), "recommended": advice}
        show_json(asdict(churn) | {"data_bytes": round(kept)} | found)
        return
    click.echo(
        f"{size(kept)} on {nodes:,} nodes. Each is up {churn.availability:.1%} of the time, and "
        f"{churn.failures_per_day:.1%} fail for good each day.\n"
    )
    heading = "STRATEGY", "N", "K", "STORAGE", "REPAIR A DAY", "UNAVAILABLE", ""
    show_table([heading, *(_row(each, kept, target) for each in options)])
    click.echo(f"\nTo be out of reach at most {target:g} of the time:")
    if most:
        each = size(kept * math.ceil(sources / most) / sources)
        click.echo(f"  Readings: anyk init --any {most}, which stores at most {each} a node.")
    else:
        click.echo("  Readings: this mesh is too small.")
    if code:
        click.echo(
            f"  Files: anyk put --n {code.n} --k {code.k} --d {code.d} --code {code.strategy}, "
            f"which stores {size(kept * code.storage)} and repairs "
            f"{size(kept * code.traffic)} a day."
        )
    else:
        click.echo("  Files: no code on these nodes is enough.")


def _readings(
    sample: Path | None, size_bytes: int | None, encoding: str | None, limit: int
) -> list[bytes]:
    if sample and size_bytes is None:
        with TextFile(sample, encoding) as file:
            rows = islice(
                read_rows(file, None, (), lambda why: say(f"Skipped {why}")), SAMPLED_READINGS
            )
            readings = [text.encode() for _, text, *_ in rows]
        for note in file.notes:
            say(note)
    elif size_bytes is not None and not sample:
        readings = incompressible(min(size_bytes, limit + 1))
    else:
        raise InputError(
            "give either --sample or --reading-size; or for churn alone, --availability and "
            "--failure-rate, a --trace, or a --preset"
        )
    if not readings:
        raise InputError(f"{sample} has no readings")
    if max(map(len, readings)) > limit:
        raise InputError(f"a reading has at most {limit:,} bytes")
    return readings


def _show_costs(
    costs: SensorCosts, parameters: Parameters, mean_bytes: float, every_s: float, *, is_bound: bool
) -> None:
    click.echo(
        f"{count(parameters.source_count, 'source')} each take {mean_bytes:,.0f} bytes every "
        f"{every_s:g} s. Any {parameters.any} of {parameters.storage_count} nodes suffice.\n\n"
        f"  Disk, on each node:    {size(costs.disk_bytes_per_day)} a day\n"
        f"  Full after:            {days_in_words(costs.days_until_full)}\n"
        f"  Busiest link:          {size(costs.busiest_link_bytes_per_day)} a day, both ways\n"
        f"  Written to each card:  {size(costs.card_writes_bytes_per_day)} a day\n"
    )
    if is_bound:
        click.echo("Most readings compress well, and then take far less disk. Try --sample.\n")


def _churn(
    preset: str | None,
    trace: Path | None,
    availability: float | None,
    failure_rate: float | None,
    repair_after: float,
) -> Churn:
    if preset and trace:
        raise InputError("give --preset or --trace, but not both")
    known = planning.estimate_churn(read_trace(trace), repair_after) if trace else None
    if known := PRESETS[preset] if preset else known:
        availability = known.availability if availability is None else availability
        failure_rate = known.failures_per_day if failure_rate is None else failure_rate
    if availability is None or failure_rate is None:
        raise InputError("give --availability and --failure-rate, a --trace, or a --preset")
    if not 0 < availability <= 1:
        raise InputError("--availability is above 0 and at most 1, as in 0.9 or 90%")
    if failure_rate > 1:
        raise InputError("--failure-rate is a share of at most 1, as in 0.005 or 0.5%")
    return Churn(availability, failure_rate)


def _row(option: Option, kept: float, target: float) -> tuple[str, ...]:
    return (
        option.strategy,
        f"{option.n}{' + a copy' * (option.strategy == 'hybrid')}",
        str(option.k),
        size(kept * option.storage),
        size(kept * option.traffic),
        f"{option.unavailability:.2g}",
        "misses the target" * (option.unavailability > target),
    )
