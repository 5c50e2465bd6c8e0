"""Writes the plots, the CSV files, claims.md and index.html."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import anyk
from anyk.common.atomic_write import check_writable, replacing, write_file
from anyk.common.errors import InputError
from anyk.lab.reproduce.figures import Claim, Figure, Verdict
from anyk.lab.reproduce.findings import Finding, claimed_range, cpu_time, find, measurement
from anyk.lab.reproduce.markdown import markdown
from anyk.lab.reproduce.plots import draw
from anyk.lab.reproduce.results import Results, code_digest
from anyk.lab.reproduce.runs import MissingRunsError, Runs
from anyk.lab.reproduce.studies.registry import FIGURES, STUDIES, Study

_QUICK = (
    "These are the quick sizes: most meshes are much smaller than the papers', and have few runs, "
    "so a claim about large meshes may fail here and hold there."
)
_FULL = "These are the full sizes."
_CLAIM_COLUMNS = (
    *("figure", "claim", "quantity", "measured", "low", "high", "least", "most", "verdict"),
    *("cause", "seeds_to_decide", "cpu_s_to_decide"),
)


class Report:
    """A folder's report: every figure that this code has finished there at one size."""

    def __init__(self, folder: Path, *, is_quick: bool) -> None:
        self.page = folder / "index.html"
        if self.page.exists() and b"<title>anyk:" not in self.page.read_bytes():
            raise InputError(
                f"{folder} has an index.html that is not a report; choose another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(self.page)
        self.results = Results(folder, is_quick=is_quick)
        self.findings: dict[str, Finding] = {}
        self._folder = folder

    def add(self, finding: Finding) -> None:
        """Writes the whole report, so that a run that is cut short leaves what it has."""
        self.results.note_figure(finding.name, finding.seeds)
        self._include(finding)
        for name in FIGURES:
            if name not in self.findings and (seeds := self.results.seeds_of(name)) is not None:
                with suppress(MissingRunsError):
                    self._include(find(name, Runs(self.results, None, seeds)))
        earlier = self._linked_files()
        self._write_claims()
        # Left beside this report, an earlier one's files would pass for part of it.
        for name in earlier - self._linked_files():
            (self._folder / name).unlink(missing_ok=True)

    def _include(self, finding: Finding) -> None:
        if self.findings.get(finding.name) != finding:
            self.findings[finding.name] = finding
            _write_figure(self._folder, finding.name, finding.figure)

    def _linked_files(self) -> set[str]:
        page = self.page.read_text("utf-8", "replace") if self.page.exists() else ""
        return set(re.findall(r'(?:src|href)="([\w-]+\.(?:svg|csv))"', page))

    def _write_claims(self) -> None:
        studies = {
            name: (study, findings)
            for name, study in STUDIES.items()
            if (
                findings := [self.findings[each] for each in study.figures if each in self.findings]
            )
        }
        rows = [
            _claim_cells(finding, claim)
            for _, findings in studies.values()
            for finding in findings
            for claim in finding.figure.claims
        ]
        _write_csv(self._folder / "claims.csv", _CLAIM_COLUMNS, rows)
        write_file(self._folder / "claims.md", markdown(studies.values()))
        page = Template((files(__package__) / "report.html").read_text("utf-8")).substitute(
            scale=_QUICK if self.results.is_quick else _FULL,
            version=anyk.__version__,
            code=code_digest(),
            summary="\n".join(_summary_row(name, *each) for name, each in studies.items()),
            studies="\n".join(_study(name, *each) for name, each in studies.items()),
        )
        write_file(self.page, page)


def _claim_cells(finding: Finding, claim: Claim) -> list[object]:
    return [
        *(finding.name, claim.statement, claim.quantity, *claim.measured),
        *(claim.least, claim.most, claim.verdict, finding.cause(claim)),
        *(finding.effort_to_decide(claim) or ("", "")),
    ]


def _write_figure(folder: Path, name: str, figure: Figure) -> None:
    for number, plot in enumerate(figure.plots, 1):
        with replacing(folder / f"{name}-{number}.svg") as file:
            file.write(draw(plot))
    rows = (
        (plot.title, series.label, plot.x_label, x, plot.y_label, *estimate)
        for plot in figure.plots
        for series in plot.series
        for x, estimate in sorted(series.points.items())
    )
    header = "plot", "series", "x_label", "x", "y_label", "y", "low", "high"
    _write_csv(folder / f"{name}.csv", header, rows)


def verdicts(findings: Iterable[Finding]) -> Counter[Verdict]:
    return Counter(claim.verdict for each in findings for claim in each.figure.claims)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> object:
        return ("" if math.isinf(value) else f"{value:.6g}") if isinstance(value, float) else value

    # Spreadsheets need the byte-order mark to read Greek letters.
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([header, *(list(map(cell, row)) for row in rows)])
    write_file(path, "\ufeff" + text.getvalue())


def _summary_row(name: str, study: Study, findings: Sequence[Finding]) -> str:
    counts = verdicts(findings)
    kinds = Verdict.AGREES, Verdict.UNDECIDED, Verdict.DISAGREES
    cells = "".join(f'<td class="{kind}">{counts[kind] or ""}</td>' for kind in kinds)
    link = f'<a href="#{name}">{escape(study.title)}</a>'
    return f"<tr><td>{link}</td><td>{escape(study.source)}</td>{cells}</tr>"


def _study(name: str, study: Study, findings: Sequence[Finding]) -> str:
    heading = f'<h2 id="{name}">{escape(study.title)} <small>{escape(study.source)}</small></h2>'
    return "\n".join([heading, *map(_figure, findings)])


def _figure(finding: Finding) -> str:
    name, figure = finding.name, finding.figure
    pictures = "\n".join(
        f'<img src="{name}-{number}.svg" '
        f'alt="{escape(f"{plot.title}: {plot.y_label} against {plot.x_label}")}">'
        for number, plot in enumerate(figure.plots, 1)
    )
    claims = "\n".join(_claim_rows(each, finding.remark(each)) for each in figure.claims)
    cost = f", in {cpu_time(finding.cpu_s)} of CPU time" if finding.seeds else ""
    return f"""<section id="figure-{name}">
<h3>{escape(figure.title)}</h3>
<p class="method">{escape(_unbroken(figure.method))} <a href="{name}.csv">CSV</a></p>
<p class="method">Made by <code>{finding.command()}</code>{cost}.</p>
{pictures}
<table class="claims">
<tr><th>Claim</th><th>Quantity</th><th>Range</th><th>Measured</th><th>Verdict</th></tr>
{claims}
</table>
</section>"""


def _claim_rows(claim: Claim, remark: str) -> str:
    texts = (
        *map(_unbroken, (claim.statement, claim.quantity)),
        claimed_range(claim),
        measurement(claim),
    )
    cells = "".join(f"<td>{escape(each)}</td>" for each in texts)
    row = f'<tr>{cells}<td class="{claim.verdict}">{claim.verdict}</td></tr>'
    remark = re.sub("`(.*?)`", r"<code>\1</code>", escape(_unbroken(remark)))
    return row + (f'\n<tr class="remark"><td colspan="5">{remark}</td></tr>' if remark else "")


def _unbroken(text: str) -> str:
    return text.replace(" = ", "\u00a0=\u00a0")
