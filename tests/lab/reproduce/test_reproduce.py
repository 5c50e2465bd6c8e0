import csv
import math
import re
from random import Random

import pytest

from anyk.lab.experiments.churn import generate_trace
from anyk.lab.planning import DAY_S, PRESETS, estimate_churn
from anyk.lab.reproduce import estimates
from anyk.lab.reproduce.estimates import Estimate
from anyk.lab.reproduce.figures import Claim
from anyk.lab.reproduce.studies.registry import STUDIES
from support.live import anyk

FIGURES = {
    *("any-k", "perimeter", "fountain", "tradeoff", "gossip-error", "gossip-scaling", "spreading"),
    *(f"ltcds-{number:02}" for number in range(2, 12)),
    *(f"growth-{number}" for number in range(3, 9)),
    *(f"availability-{each}" for each in ("07", "14", "run")),
}


def rows_of(file):
    with file.open(encoding="utf-8-sig") as lines:
        return list(csv.DictReader(lines))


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


@pytest.mark.slow
def test_the_figures_come_from_the_seed_and_nothing_else(tmp_path):
    def run(name, *flags):
        anyk("reproduce", "perimeter", "--quick", "--out", tmp_path / name, *flags)
        return [(tmp_path / name / f"perimeter{end}").read_bytes() for end in (".csv", "-1.svg")]

    first, again, other = run("a", "--jobs", 2), run("a", "--jobs", 1), run("b", "--seed", 9)
    assert first == again
    assert all(one != another for one, another in zip(first, other, strict=True))


def test_it_replaces_no_page_but_its_own(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    assert b"not a report" in anyk("reproduce", "--quick", "--out", tmp_path, status=2).stderr
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.slow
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
