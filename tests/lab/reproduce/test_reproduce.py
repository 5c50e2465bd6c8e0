import csv
import math
import re
import subprocess
from random import Random

import click
import pytest

from anyk.cli.commands.reproduce import reproduce
from anyk.common.errors import AnykError, InputError
from anyk.lab.experiments.churn import generate_trace
from anyk.lab.experiments.ltcds import central_success
from anyk.lab.parallel import pool
from anyk.lab.planning import DAY_S, PRESETS, estimate_churn
from anyk.lab.reproduce import estimates
from anyk.lab.reproduce.estimates import Estimate
from anyk.lab.reproduce.figures import Claim, Figure
from anyk.lab.reproduce.findings import Finding, find
from anyk.lab.reproduce.report import Report
from anyk.lab.reproduce.results import Results
from anyk.lab.reproduce.runs import Runs, case
from anyk.lab.reproduce.studies.registry import STUDIES
from support.live import ANYK, anyk, wait_for

FIGURES = {
    *("any-k", "perimeter", "fountain", "tradeoff", "gossip-error", "gossip-scaling", "spreading"),
    *(f"ltcds-{number:02}" for number in range(2, 12)),
    *(f"growth-{number}" for number in range(3, 9)),
    *(f"availability-{each}" for each in ("07", "14", "run")),
}


def rows_of(file):
    with file.open(encoding="utf-8-sig") as lines:
        return list(csv.DictReader(lines))


def kept_runs(folder):
    return sorted(folder.glob("runs/*/" + "[0-9a-f]" * 24 + ".json"))


@pytest.mark.parametrize("runs", [2, 4, 12])
def test_an_interval_holds_the_true_mean_95_times_in_100(runs, rng):
    found = [estimates.mean(rng.gauss(3, 2) for _ in range(runs)) for _ in range(4000)]
    assert 0.935 < sum(low <= 3 <= high for _, low, high in found) / 4000 < 0.965


def test_meshes_that_agree_still_get_wilsons_interval():
    assert estimates.chance([1, 1], 50) == pytest.approx((1, 0.963, 1), abs=1e-3)
    assert estimates.chance([0.5, 0.5], 50) == pytest.approx((0.5, 0.404, 0.596), abs=1e-3)
    assert estimates.chance([0.1, 0.9], 50)[1:] == (0, 1)


def test_exponents_and_ratios():
    assert estimates.exponent([10, 100], [[1, 2], [100, 200]]) == pytest.approx((2, 2, 2))
    assert estimates.ratio([2, 20], [1, 10]) == pytest.approx((2, 2, 2))


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(1, 2, "agrees"), (0.9, 2, "undecided"), (0, 9, "undecided"), (2.1, 3, "disagrees")],
)
def test_a_verdict_goes_by_the_whole_interval(low, high, verdict):
    assert Claim("", "", Estimate((low + high) / 2, low, high), 1, 2).verdict == verdict


@pytest.mark.parametrize("preset", PRESETS)
def test_a_generated_trace_has_the_churn_asked_for(preset):
    found = estimate_churn(generate_trace(PRESETS[preset], 300, 300, Random(1)), DAY_S)
    assert found.availability == pytest.approx(PRESETS[preset].availability, rel=0.03)
    assert found.failures_per_day == pytest.approx(PRESETS[preset].failures_per_day, rel=0.1)


@pytest.mark.parametrize("mean", [0.3, 0.6])
def test_the_runs_said_to_decide_a_claim_do_so_four_times_in_five(mean, rng):
    reach = 2.262 / math.sqrt(10)
    runs = estimates.runs_to_clear(Estimate(mean, mean - reach, mean + reach), 10, (0, math.inf))
    lows = [estimates.mean(rng.gauss(mean, 1) for _ in range(runs)).low for _ in range(500)]
    assert 0.73 < sum(low > 0 for low in lows) / 500 < 0.87


@pytest.mark.parametrize("meshes", [2, 6])
def test_the_runs_said_to_bound_a_rare_failure_suffice_if_none_fails(meshes):
    runs = estimates.runs_to_clear(estimates.chance([0] * meshes, 600), meshes, [2e-4])
    assert estimates.chance([0] * runs, 600).high <= 2e-4


@pytest.mark.parametrize("value", [0.1, 0.95 - 0.85])
def test_no_number_of_runs_decides_an_estimate_on_its_bound(value):
    assert estimates.runs_to_clear(Estimate(value, 0, 0.2), 6, (-0.1, 0.1)) is None


@pytest.mark.parametrize(
    ("measured", "cause", "remark"),
    [
        ((2, 1.5, 2.5), "Too small.", ""),
        ((0, -0.5, 0.5), "Too small.", "Too small."),
        ((0, -0.5, 0.5), "", "The cause is not known."),
        ((1, 0.5, 1.5), "", "These runs do not show how many seeds would decide it."),
        (
            (1.5, 0.5, 2.5),
            "Too small.",
            "About 23 new seeds would decide it, in 5 min of CPU time: "
            "`anyk reproduce any-k --seeds 6..28 --out figures`",
        ),
    ],
)
def test_a_claim_that_does_not_agree_gets_its_cause_or_what_would_decide_it(
    measured, cause, remark
):
    claim = Claim("", "", Estimate(*measured), least=1, cause=cause)
    finding = Finding("any-k", Figure("", "", [], [claim]), False, range(1, 6), 60)
    assert finding.remark(claim) == remark


def test_a_damaged_run_is_run_again_and_no_other(tmp_path):
    def measure():
        with pool(1, None) as run:
            finding = find("growth-6", runs := Runs(Results(tmp_path, is_quick=True), run, 1))
        return finding.figure, runs.new_count

    figure, new_count = measure()
    assert (new_count, measure()) == (4, (figure, 0))
    kept_runs(tmp_path)[0].write_text('{"call": ')
    assert measure() == (figure, 1)


def test_a_worker_with_other_code_is_refused():
    with pytest.raises(AnykError, match="another version of anyk"):
        case(central_success, None, k=2, rows=2, trials=1).run(1, "0" * 12)


def test_a_killed_run_goes_on_without_repeating_a_run(tmp_path):
    words = "reproduce", "growth-3", "--quick", "--jobs", "1", "--out", str(tmp_path)
    with subprocess.Popen([*ANYK, *words, "--seeds", "1..5000"]) as first:
        try:
            wait_for(lambda: len(kept_runs(tmp_path)) >= 3)
        finally:
            first.kill()
    # Each file has the CPU time of its run, so a repeat would change it.
    kept = {file: file.read_bytes() for file in kept_runs(tmp_path)}
    total = len(kept) + 2
    assert f"{total} runs (2 new)" in anyk(*words, "--seeds", f"1..{total}").stderr.decode()
    assert {file: file.read_bytes() for file in kept} == kept
    assert f"--seeds 1..{total}" in (tmp_path / "index.html").read_text()


@pytest.mark.slow
def test_the_figures_come_from_the_seed_and_nothing_else(tmp_path):
    def run(name, *flags):
        anyk("reproduce", "ltcds-03", "--quick", "--out", tmp_path / name, *flags)
        return [(tmp_path / name / f"ltcds-03{end}").read_bytes() for end in (".csv", "-1.svg")]

    first = run("a", "--seeds", "1..2", "--jobs", 2)
    assert first == run("b", "--seeds", "1..2", "--jobs", 1)
    other = run("b", "--seeds", "2..3", "--jobs", 1)
    assert all(one != another for one, another in zip(first, other, strict=True))


def test_a_report_keeps_its_figures_of_the_same_size(tmp_path):
    def add(name, *, is_quick):
        report = Report(tmp_path, is_quick=is_quick)
        with pool(1, None) as run:
            report.add(find(name, Runs(report.results, run, range(1, 3))))
        return [claim["figure"] for claim in rows_of(tmp_path / "claims.csv")]

    (tmp_path / "mine.csv").touch()
    assert add("growth-6", is_quick=True) == ["growth-6"]
    assert add("growth-3", is_quick=True) == ["growth-3"] * 3 + ["growth-6"]
    assert add("growth-6", is_quick=False) == ["growth-6"]
    assert {file.stem for file in tmp_path.glob("*.csv")} == {"claims", "growth-6", "mine"}
    assert "| `growth-6` |" in (tmp_path / "claims.md").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--seed", "1", "--seeds", "1..2"], "but not both"),
        (["--seeds", "3"], "two seeds or more"),
        (["ltcds-3"], "'ltcds-03'"),
    ],
)
def test_mistakes_are_explained_before_anything_is_written(words, message, tmp_path):
    with pytest.raises((InputError, click.UsageError), match=message):
        reproduce.main([*words, "--out", str(tmp_path / "new")], standalone_mode=False)
    assert not (tmp_path / "new").exists()


def test_it_replaces_no_page_but_its_own(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    assert b"not a report" in anyk("reproduce", "--quick", "--out", tmp_path, status=2).stderr
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_quick_report_has_every_experiment(tmp_path):
    anyk("reproduce", "--quick", "--out", tmp_path)
    page, claims = (tmp_path / "index.html").read_text(), rows_of(tmp_path / "claims.csv")
    assert re.findall(r'<h2 id="(.*?)"', page) == list(STUDIES)
    assert set(re.findall(r'id="figure-(.*?)"', page)) == {c["figure"] for c in claims} == FIGURES
    assert all((tmp_path / name).exists() for name in re.findall(r'(?:src|href)="([^#].*?)"', page))
    for figure in FIGURES:
        points = [
            [float(r[n]) for n in ("low", "y", "high")] for r in rows_of(tmp_path / f"{figure}.csv")
        ]
        assert len(points) > 3
        assert all(math.isfinite(high) and low <= y <= high for low, y, high in points)
    ours = {claim["verdict"] for claim in claims if claim["claim"].startswith("Ours")}
    assert ours == {"agrees"}
