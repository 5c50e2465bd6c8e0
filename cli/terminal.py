"""Messages and progress bars, on standard error, which leaves standard output to results."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import click
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from anyk.cli.main import printable

# Markup is off because messages quote users' text.
_console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(message: str) -> None:
    _console.print(printable(message))


@contextmanager
def progress(label: str, is_hidden: bool = False) -> Iterator[Callable[[int, int | None], None]]:
    """Yields `update(done, total)`. The bar shows only on a terminal, and goes when it is done."""
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=_console,
        transient=True,
        redirect_stdout=False,
        disable=is_hidden or not _console.is_terminal,
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """On standard output, since a table is a result."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        click.echo("  ".join(cells).rstrip())


def show_json(result: object) -> None:
    click.echo(json.dumps(result, indent=2))


def size(byte_count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if byte_count < 999.5:
            return f"{byte_count:.3g} {unit}"
        byte_count /= 1000
    return f"{byte_count:,.1f} GB"
