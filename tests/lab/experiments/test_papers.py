"""The papers' results, at sizes that take seconds. docs/papers.md has the full ones."""

import json
from statistics import fmean

import pytest

from anyk.common.codes.regenerating.code import Code
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import grid, random_geometric
from anyk.lab.experiments.churn import measure_churn
from anyk.lab.experiments.common import spread_world
from anyk.lab.experiments.fountain import measure_fountain
from anyk.lab.experiments.gossip import measure_average
from anyk.lab.experiments.growth import Disaster, measure_at_sink, measure_drain
from anyk.lab.experiments.ltcds import measure_ltcds
from anyk.lab.experiments.survival import measure_survival
from anyk.lab.planning import (
    PRESETS,
    Churn,
    compare,
    estimate_churn,
    evaluate,
    recommend_any,
    recommend_file_code,
    unavailability,
)
from anyk.lab.sim.store import measure_store
from support.live import anyk


def test_growth_drains_in_under_half_the_rounds_and_is_never_far_behind():
    growth, uncoded = (
        json.loads(
            anyk(
                "sim", "drain", "--random", 80, "--radius", 0.7, "--scheme", scheme, "--json"
            ).stdout
        )
        for scheme in ("growth", "uncoded")
    )
    assert 80 < growth["rounds_to"]["1.0"] <= min(160, uncoded["rounds_to"]["1.0"] / 2)
    for at, share in growth["share_by_round"].items():
        assert share > uncoded["share_by_round"][at] - 0.03


def test_a_sink_gets_all_that_survives_a_disaster():
    blueprint = draw_up(random_geometric(60, 0.4, 1), scheme="growth")
    early, late = (
        measure_drain(blueprint, 1, trials=2, disaster=Disaster(0.35, at)) for at in (1, 40)
    )
    assert early["nodes_destroyed"] == late["nodes_destroyed"] > 15
    assert early["sources_surviving"] < late["sources_surviving"] == 60
    assert early["rounds_to"]["1.0"]
    assert late["rounds_to"]["1.0"]


def test_at_the_sink_growth_starts_as_uncoded_and_ends_before_the_solitons():
    rows = {row["codewords"]: row for row in measure_at_sink(128, 1, trials=10)}
    # The coupon collector's curve.
    assert rows[32]["growth"] == pytest.approx(1 - (127 / 128) ** 32, abs=0.02)
    assert rows[32]["growth"] > 2 * max(rows[32]["ideal_soliton"], rows[32]["robust_soliton"])
    assert max(list(rows[224].items())[1:], key=lambda pair: pair[1])[0] == "growth"


@pytest.mark.parametrize("soliton", ["ideal", "robust"])
def test_ltcds1_decodes_as_an_lt_code_and_has_the_degrees_of_eq_13(soliton):
    runs = [
        measure_ltcds(
            draw_up(
                random_geometric(200, None, seed),
                scheme="ltcds1",
                source_count=20,
                options={"soliton": soliton},
            ),
            seed,
            trials=60,
            ratios=[1.4, 2.5],
        )
        for seed in range(4)
    ]
    if soliton == "ideal":
        for decoder, expected in (("peeling", 0.34), ("elimination", 0.79)):
            found = fmean(run[f"success_by_{decoder}"]["1.4"] for run in runs)
            assert found == pytest.approx(expected, abs=0.12)
    assert fmean(run["success_by_elimination"]["2.5"] for run in runs) > 0.98
    totals = [
        [sum(run[table][degree] for run in runs) for table in ("rows_by_degree", "rows_by_eq_13")]
        for degree in runs[0]["rows_by_degree"]
    ]
    # Chi-squared with 8 degrees of freedom, at 1%.
    assert sum((seen - due) ** 2 / due for seen, due in totals) < 20.1


def test_ltcds2_estimates_k_and_corrects_the_bias_in_n():
    blueprint = draw_up(random_geometric(100, None, 1), scheme="ltcds2", source_count=10)
    result = measure_ltcds(blueprint, 1, trials=100, ratios=[2.5])
    assert result["success_by_elimination"]["2.5"] > 0.95
    assert result["estimate_of_k"]["median"] == pytest.approx(10, rel=0.2)
    ours, papers = result["estimate_of_n"], result["estimate_of_n_by_the_paper"]
    assert 80 < ours["10%"] < ours["90%"] < 120
    assert papers["90%"] - papers["10%"] > 2 * (ours["90%"] - ours["10%"])


def test_the_fountain_is_close_to_a_central_code_at_a_flat_cost():
    small, large = (
        measure_fountain(
            draw_up(grid(side, side), scheme="fountain", source_count=count, any=count),
            1,
            trials=20,
        )
        for side, count in ((12, 48), (24, 192))
    )
    assert large["requests_per_node"] == pytest.approx(small["requests_per_node"], rel=0.2)
    for decoder, share in large["share_recovered"].items():
        assert share == pytest.approx(large["share_from_central_code"][decoder], abs=0.03)
        assert share > large["share_by_the_lemma"]


@pytest.mark.parametrize("kind", ["linear", "diffused", "spike"])
def test_gossip_keeps_the_order_of_the_thesis(kind):
    blueprint = draw_up(random_geometric(200, None, 1), scheme="dec")
    standard, geographic, path, box = (
        measure_average(blueprint, 1, method=method, kind=kind)["transmissions"]
        for method in ("standard", "geographic", "path", "box")
    )
    assert standard > geographic > max(path, box)


@pytest.mark.parametrize("layout", [["--ring", 40], ["--grid", "12x12"]])
def test_path_averaging_beats_standard_gossip_on_rings_and_grids(layout):
    def cost(method):
        result = json.loads(anyk("sim", "average", *layout, "--method", method, "--json").stdout)
        assert list(result["error_by_transmissions"].values())[-1] < 1e-3
        return result["transmissions"]

    assert cost("standard") > 2 * cost("path")


@pytest.mark.parametrize("scheme", ["dec", "ltcds1", "growth", "fountain"])
def test_the_bare_simulator_counts_as_the_full_one_does(scheme):
    blueprint = draw_up(grid(4, 4), scheme=scheme)
    full = measure_store(blueprint, 1, trials=1)["transmissions"]
    assert spread_world(blueprint, 1)[0].transmissions == pytest.approx(full, rel=0.15)


def test_slices_decode_in_the_bare_simulator_too():
    result = measure_survival(draw_up(grid(4, 4), any=4), 1, sizes=[3, 4], trials=10)
    assert result["success_rates"] == [0, 1]


def test_the_plan_gives_the_thesis_s_example():
    options = compare(100, 7, PRESETS["microsoft"], 1e-4, nearest=True)
    hybrid, msr, mbr = options[2:]
    assert msr.traffic / hybrid.traffic == pytest.approx(1.44, abs=0.005)
    assert msr.storage / hybrid.storage == pytest.approx(1 - 0.28, abs=0.005)
    assert mbr.traffic / hybrid.traffic == pytest.approx(1 - 0.037, abs=0.0005)
    # The table rounds the availability to 0.91.
    unrounded = compare(100, 7, Churn(0.9077, 0.038), 1e-4, nearest=True)
    assert [f"{each.unavailability:.2g}" for each in unrounded[2:4]] == ["0.00018", "5.9e-05"]
    cheapest = min(range(8, 30), key=lambda n: evaluate("msr", n, 7, PRESETS["skype"]).traffic)
    assert abs(cheapest - (7 + 42**0.5)) < 1


def test_churn_is_estimated_as_the_thesis_does():
    # Up for 6 days of the 7.5 before its timeouts, of which there is one.
    day = 86_400
    host = [0, 2 * day, 2.5 * day, 4.5 * day, 8 * day, 10 * day]
    assert estimate_churn([host], day) == Churn(6 / 7.5, 1 / 7.5)


def test_recommendations_meet_the_target_with_the_least_storage():
    churn = PRESETS["skype"]
    # 18 nodes suffice with three rows each, and 27 with two.
    assert recommend_any(54, 54, churn, 1e-4) == 18
    assert unavailability(54, 18, 0.65) <= 1e-4 < unavailability(54, 27, 0.65)
    code = recommend_file_code(54, churn, 1e-4)
    assert Code.named(code.n, code.k, code.d, code.strategy).n <= 54
    assert code.unavailability <= 1e-4
    assert recommend_any(2, 2, churn, 1e-4) is recommend_file_code(2, churn, 1e-4) is None


def test_files_outlast_a_trace_in_which_every_first_holder_leaves():
    day = 86_400
    hosts = [[max(0, start - 5) * day, (start + 1) * day] for start in range(14)]
    blueprint = draw_up(random_geometric(14, 2, 1), source_count=1, repair_after_s=day / 4)
    result = measure_churn(
        blueprint, 1, hosts, Code(3, 2, 2, 0), files=1, size_bytes=99_999, days=11
    )
    assert result["files_returned_at_the_end"] == 1
    assert result["unavailability"]["measured"] == 0
    assert result["download_per_repair"]["measured"] == pytest.approx(1, rel=0.05)
