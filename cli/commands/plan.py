"""anyk plan"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from anyk.cli.options import FILE, json_option, share_option, size_option, time_option
from anyk.cli.terminal import show_json, show_table, size
from anyk.common.errors import InputError
from anyk.lab import planning
from anyk.lab.faults.traces import read_trace
from anyk.lab.planning import DAY_S, PRESETS, Churn, Option


@click.command(epilog="Example: anyk plan --nodes 54 --rate 50MB --keep 90d --preset planetlab")
@click.option("--nodes", type=click.IntRange(2, 100_000), default=50, help="The size of the mesh.")
@click.option("--sources", type=click.IntRange(1), help="[default: every node]")
@size_option("--rate", default="100MB", help="New data a day.")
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
    rate: int,
    keep: float,
    target: float,
    k: int,
    nearest: bool,
    as_json: bool,
    **about_churn: Any,
) -> None:
    """Compare ways of keeping data on nodes that come and go, and recommend settings."""
    if not 0 < target <= 0.5:
        raise InputError("--target is above 0 and at most 0.5, as in 1e-4 or 0.01%")
    sources = min(sources or nodes, nodes)
    churn, kept = _churn(**about_churn), rate * keep / DAY_S
    options = planning.compare(nodes, min(k, nodes - 1), churn, target, nearest=nearest)
    code = planning.recommend_file_code(nodes, churn, target)
    most = planning.recommend_any(nodes, sources, churn, target)

    def figures(option: Option) -> dict[str, Any]:
        totals = {"storage_bytes": option.storage, "traffic_bytes_per_day": option.traffic}
        return asdict(option) | {name: round(kept * share) for name, share in totals.items()}

    if as_json:
        advice = {"any": most, "files": code and figures(code)}
        found = {"strategies": list(map(figures, options)), "recommended": advice}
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
        click.echo(f"  Readings: anyk init --any {most}, which stores {each} a node.")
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
