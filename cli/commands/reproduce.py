"""anyk reproduce"""

import time
from pathlib import Path

import click

from anyk.cli.options import pool_flags
from anyk.cli.terminal import progress, say
from anyk.common.atomic_write import check_writable
from anyk.common.errors import InputError
from anyk.common.extras import require_extra
from anyk.common.words import count
from anyk.lab.parallel import pool
from anyk.lab.reproduce.figures import Figure, Verdict
from anyk.lab.reproduce.runs import Runs
from anyk.lab.reproduce.studies.registry import STUDIES


@click.command(
    epilog="Example: anyk reproduce --quick --out figures",
    short_help="Rerun the papers' experiments, and compare with their claims.",
    help="Rerun the papers' experiments on the protocol's own code, and write plots, CSV files and "
    f"index.html. NAME is any of {', '.join(STUDIES)}; by default all.",
)
@click.argument("names", metavar="[NAME]...", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option(
    "-o",
    "--out",
    "--output",
    "folder",
    required=True,
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where the report goes. An earlier one there is replaced.",
)
@click.option("--quick", is_flag=True, help="Small meshes: minutes instead of many hours.")
@click.option("--seed", type=int, default=1, help="The first of each experiment's seeds.")
@pool_flags
def reproduce(
    names: tuple[str, ...],
    folder: Path,
    quick: bool,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    require_extra("matplotlib", "plots", "plotting")
    from anyk.lab.reproduce.report import is_report, verdicts, write_figure, write_index

    if (folder / "index.html").exists() and not is_report(folder / "index.html"):
        raise InputError(f"{folder} has an index.html that is not a report; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "index.html")
    command = " ".join(["anyk reproduce", *names, *["--quick"] * quick, f"--seed {seed}"])
    found: dict[str, list[Figure]] = {}
    with pool(jobs, scheduler) as run:
        runs = Runs(run, is_quick=quick, first_seed=seed)
        for name in dict.fromkeys(names or STUDIES):
            began_at, found[name] = time.monotonic(), []
            with progress(STUDIES[name].title) as runs.on_progress:
                for figure in STUDIES[name].figures(runs):
                    found[name].append(figure)
                    # After each, so that a long run that is cut short leaves what it has.
                    write_figure(folder, figure)
                    write_index(folder, found, command, is_quick=quick)
            took_s = time.monotonic() - began_at
            say(f"{name}: {count(len(found[name]), 'figure')} in {took_s:.0f} s")
    total = verdicts(figure for figures in found.values() for figure in figures)
    say(
        f"Of {count(total.total(), 'claim')}: {total[Verdict.AGREES]} agreed, "
        f"{total[Verdict.DISAGREES]} disagreed, {total[Verdict.UNDECIDED]} undecided."
    )
    click.echo(folder / "index.html")
