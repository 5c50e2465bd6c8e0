"""anyk reproduce"""

from pathlib import Path

import click

from anyk.cli.options import pool_flags, seed_range
from anyk.cli.terminal import progress, say
from anyk.common.errors import InputError
from anyk.common.extras import require_extra
from anyk.common.words import count
from anyk.lab.parallel import pool
from anyk.lab.reproduce.figures import Verdict
from anyk.lab.reproduce.findings import cpu_time, find
from anyk.lab.reproduce.runs import Runs
from anyk.lab.reproduce.studies.registry import FIGURES, STUDIES, figures_named

_NAMES = list({**STUDIES, **FIGURES})


@click.command(
    epilog="Example: anyk reproduce --quick --out figures",
    short_help="Rerun the papers' experiments, and compare with their claims.",
    help="Rerun the papers' experiments on the protocol's own code, and write plots, CSV files and "
    f"index.html. NAME is any of {', '.join(STUDIES)}, or one figure such as ltcds-03; by default "
    "all. Finished runs are kept in FOLDER, so the same command goes on where it stopped.",
)
@click.argument("names", metavar="[NAME]...", nargs=-1, type=click.Choice(_NAMES))
@click.option(
    "-o",
    "--out",
    "--output",
    "folder",
    required=True,
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where the report goes. It keeps earlier figures of the same size and code.",
)
@click.option("--quick", is_flag=True, help="Small meshes: minutes instead of many hours.")
@click.option("--seed", type=int, help="The first of each figure's usual seeds. [default: 1]")
@click.option("--seeds", type=seed_range, metavar="A..B", help="These seeds instead.")
@pool_flags
def reproduce(
    names: tuple[str, ...],
    folder: Path,
    quick: bool,
    seed: int | None,
    seeds: range | None,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    require_extra("matplotlib", "plots", "plotting")
    from anyk.lab.reproduce.report import Report, verdicts

    if seeds and seed is not None:
        raise InputError("give --seed or --seeds, but not both")
    if seeds and len(seeds) < 2:
        raise InputError("an interval takes two seeds or more; give a range such as --seeds 1..5")
    report, chosen = Report(folder, is_quick=quick), seeds or (1 if seed is None else seed)
    with pool(jobs, scheduler) as run:
        for name in figures_named(names or STUDIES):
            with progress(name) as update:
                runs = Runs(report.results, run, chosen, update)
                report.add(finding := find(name, runs))
            work = f"{count(len(runs.cpu_s), 'run')} ({runs.new_count:,} new)"
            say(f"{name}: {work}, {cpu_time(finding.cpu_s)} of CPU time")
    total = verdicts(report.findings.values())
    say(
        f"Of {count(total.total(), 'claim')}: {total[Verdict.AGREES]} agreed, "
        f"{total[Verdict.DISAGREES]} disagreed, {total[Verdict.UNDECIDED]} undecided."
    )
    click.echo(report.page)
