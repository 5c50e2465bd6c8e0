"""The findings as Markdown tables, for a manual or a paper."""

from collections.abc import Iterable, Mapping, Sequence

from anyk.lab.reproduce.findings import Finding, claimed_range, cpu_time, measurement
from anyk.lab.reproduce.studies.registry import Study


def markdown(studies: Iterable[tuple[Study, Sequence[Finding]]]) -> str:
    """For each study a table of its claims, and then one of the commands for all."""
    blocks, commands = [], []
    for study, findings in studies:
        claims = [(each, claim) for each in findings for claim in each.figure.claims]
        rows = [
            {
                "Figure": f"`{finding.name}`",
                "Claim": claim.statement,
                "Quantity": claim.quantity,
                "Range": claimed_range(claim),
                "Measured": measurement(claim),
                "Verdict": f"**{claim.verdict}**. {remark}" if remark else claim.verdict,
            }
            for finding, claim in claims
            for remark in [finding.remark(claim)]
        ]
        blocks += [f"### {study.title}", f"{study.source}.", _table(rows)]
        commands += [
            {
                "Command": f"`{each.command()}`",
                "Figure": each.figure.title,
                "Method": each.figure.method,
                "CPU time": cpu_time(each.cpu_s) if each.seeds else "",
            }
            for each in findings
        ]
    return "\n\n".join([*blocks, "### Commands", _table(commands)]) + "\n"


def _table(rows: Sequence[Mapping[str, str]]) -> str:
    header, *body = (f"| {' | '.join(cells)} |" for cells in [rows[0], *(r.values() for r in rows)])
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])
