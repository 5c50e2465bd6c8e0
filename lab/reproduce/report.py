"""Writes the plots, the CSV files and index.html."""

import csv
import io
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import anyk
from anyk.common.atomic_write import replacing, write_file
from anyk.lab.reproduce.figures import Claim, Figure, Verdict
from anyk.lab.reproduce.plots import draw
from anyk.lab.reproduce.studies.registry import STUDIES

_QUICK = (
    "These are the quick sizes: most meshes are much smaller than the papers', and have few runs, "
    "so a claim about large meshes may fail here and hold there."
)
_FULL = "These are the full sizes."


def write_figure(folder: Path, figure: Figure) -> None:
    for number, plot in enumerate(figure.plots, 1):
        with replacing(folder / f"{figure.name}-{number}.svg") as file:
            file.write(draw(plot))
    rows = (
        (plot.title, series.label, plot.x_label, x, plot.y_label, *estimate)
        for plot in figure.plots
        for series in plot.series
        for x, estimate in sorted(series.points.items())
    )
    header = "plot", "series", "x_label", "x", "y_label", "y", "low", "high"
    _write_csv(folder / f"{figure.name}.csv", header, rows)


def write_index(
    folder: Path, found: Mapping[str, Sequence[Figure]], command: str, *, is_quick: bool
) -> None:
    rows = (
        (figure.name, c.statement, c.quantity, *c.measured, c.least, c.most, c.verdict)
        for figures in found.values()
        for figure in figures
        for c in figure.claims
    )
    header = "figure", "claim", "quantity", "measured", "low", "high", "least", "most", "verdict"
    _write_csv(folder / "claims.csv", header, rows)
    page = Template((files(__package__) / "report.html").read_text("utf-8")).substitute(
        scale=_QUICK if is_quick else _FULL,
        version=anyk.__version__,
        command=escape(command),
        summary="\n".join(_summary_row(name, figures) for name, figures in found.items()),
        studies="\n".join(_study(name, figures) for name, figures in found.items()),
    )
    write_file(folder / "index.html", page)


def is_report(page: Path) -> bool:
    return b"<title>anyk:" in page.read_bytes()


def verdicts(figures: Iterable[Figure]) -> Counter[Verdict]:
    return Counter(claim.verdict for figure in figures for claim in figure.claims)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> object:
        return ("" if math.isinf(value) else f"{value:.6g}") if isinstance(value, float) else value

    # Spreadsheets need the byte-order mark to read Greek letters.
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([header, *(list(map(cell, row)) for row in rows)])
    write_file(path, "\ufeff" + text.getvalue())


def _summary_row(name: str, figures: Sequence[Figure]) -> str:
    study, counts = STUDIES[name], verdicts(figures)
    kinds = Verdict.AGREES, Verdict.UNDECIDED, Verdict.DISAGREES
    cells = "".join(f'<td class="{kind}">{counts[kind] or ""}</td>' for kind in kinds)
    link = f'<a href="#{name}">{escape(study.title)}</a>'
    return f"<tr><td>{link}</td><td>{escape(study.source)}</td>{cells}</tr>"


def _study(name: str, figures: Sequence[Figure]) -> str:
    study = STUDIES[name]
    heading = f'<h2 id="{name}">{escape(study.title)} <small>{escape(study.source)}</small></h2>'
    return "\n".join([heading, *map(_figure, sorted(figures, key=lambda each: each.name))])


def _figure(figure: Figure) -> str:
    pictures = "\n".join(
        f'<img src="{figure.name}-{number}.svg" '
        f'alt="{escape(f"{plot.title}: {plot.y_label} against {plot.x_label}")}">'
        for number, plot in enumerate(figure.plots, 1)
    )
    claims = "\n".join(map(_claim_row, figure.claims))
    return f"""<section id="figure-{figure.name}">
<h3>{escape(figure.title)}</h3>
<p class="method">{escape(_unbroken(figure.method))} <a href="{figure.name}.csv">CSV</a></p>
{pictures}
<table class="claims">
<tr><th>Claim</th><th>Quantity</th><th>Range</th><th>Measured</th><th>Verdict</th></tr>
{claims}
</table>
</section>"""


def _claim_row(claim: Claim) -> str:
    value, low, high = map(_number, claim.measured)
    interval = "" if claim.measured.low == claim.measured.high else f" ({low} to {high})"
    least, most = _number(claim.least), _number(claim.most)
    if math.isinf(claim.least) or math.isinf(claim.most):
        expected = f"≤ {most}" if math.isinf(claim.least) else f"≥ {least}"
    else:
        expected = f"{least} to {most}"
    cells = _unbroken(claim.statement), _unbroken(claim.quantity), expected, value + interval
    verdict = f'<td class="{claim.verdict}">{claim.verdict}</td>'
    return f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}{verdict}</tr>"


def _unbroken(text: str) -> str:
    return text.replace(" = ", "\u00a0=\u00a0")


def _number(value: float) -> str:
    return f"{round(value, 9):.3g}".replace("-", "\u2212")
