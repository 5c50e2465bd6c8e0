"""Prints and saves the progress and results of scenarios and experiments."""

import csv
import io
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from anyk.cli.main import printable
from anyk.cli.terminal import say, show_json
from anyk.collector.export.formats import inert
from anyk.common.atomic_write import check_writable, replacing, write_file
from anyk.common.errors import InputError
from anyk.common.extras import require_extra
from anyk.common.words import some
from anyk.lab.faults.play import Listener, Sample
from anyk.lab.faults.steps import Step

# Results with such names are too long for anything but JSON.
_CURVE = "_by_node", "_by_round", "_by_transmissions"
_PICTURES = ".png", ".svg", ".pdf"


class Narrator(Listener):
    """Prints steps to standard error and, unless `is_quiet`, samples as a table."""

    def __init__(self, is_quiet: bool = False) -> None:
        self.steps: list[Step] = []
        self._is_quiet = is_quiet
        self._has_header = False

    def on_step(self, step: Step) -> None:
        self.steps.append(step)
        amounts = [f"{name} {value:g}" for name, value in step.amounts.items() if name != "seed"]
        amounts += [step.lie] if step.lie else []
        detail = f" ({', '.join(amounts)})" if amounts else ""
        say(f"At {step.at_s:.1f} s: {step.verb} {some(list(step.nodes), 12)}{detail}")

    def on_sample(self, sample: Sample) -> None:
        if self._is_quiet:
            return
        if not self._has_header:
            self._has_header = True
            click.echo("  ".join(f"{name:>7}" for name in sample))
        cells = (f"{value:>{max(7, len(name))},.10g}" for name, value in sample.items())
        click.echo("  ".join(cells))

    def on_warning(self, text: str) -> None:
        say(text)


def csv_text(rows: Sequence[Mapping[str, Any]], with_header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if with_header:
        writer.writerow(rows[0])
    writer.writerows(map(inert, row.values()) for row in rows)
    return text.getvalue()


def play_and_report(
    play: Callable[[Listener], list[Sample]],
    title: str,
    report: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Narrates a scenario as it plays, then writes its samples where the flags say."""
    if plot:
        require_extra("matplotlib", "plots", "--plot")
        if plot.suffix.lower() not in _PICTURES:
            raise InputError(f"cannot draw {plot}; end its name in one of {', '.join(_PICTURES)}")
    for path in filter(None, (report, plot)):
        check_writable(path)
    samples = play(narrator := Narrator(as_json))
    if report:
        is_json = report.suffix.lower() == ".json"
        write_file(report, json.dumps(samples, indent=2) + "\n" if is_json else csv_text(samples))
    if as_json:
        show_json(samples)
    if plot:
        from anyk.lab.faults.timeline import draw_timeline

        with replacing(plot) as file:
            file.write(draw_timeline(samples, narrator.steps, title, plot.suffix[1:].lower()))


def flat(result: Mapping[str, Any]) -> dict[str, Any]:
    """Flattens a result into one table row. Nested keys are joined, and curves are left out."""
    cells: dict[str, Any] = {}
    for name, value in result.items():
        if not isinstance(value, dict):
            cells[name] = value
        elif not name.endswith(_CURVE):
            cells |= {f"{name}_{inner}": each for inner, each in value.items()}
    return cells


def show(result: Mapping[str, Any] | list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        show_json(result)
    elif isinstance(result, list):
        click.echo(csv_text(result), nl=False)
    else:
        shown = {name: value for name, value in result.items() if not name.endswith(_CURVE)}
        width = max(map(len, shown))
        for name, value in shown.items():
            click.echo(f"{name.replace('_', ' '):<{width}}  {printable(_text(value))}")


def _text(value: object) -> str:
    if isinstance(value, dict):
        return "   ".join(f"{name}: {_text(each)}" for name, each in value.items())
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)
