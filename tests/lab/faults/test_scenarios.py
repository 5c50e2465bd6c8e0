import pytest

from anyk.common.config.schema import load, validate
from anyk.common.errors import InputError
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.layout.topology import Topology, grid
from anyk.lab.faults.scenario import Scenario
from anyk.lab.faults.steps import compile_faults
from anyk.lab.faults.traces import read_trace
from anyk.lab.sim.replay import simulate
from support import ROOT, shared_data

EXAMPLES = sorted((ROOT / "examples" / "scenarios").glob("*.toml"))
LINE = grid(5, 1)


def scenario(*faults, **settings):
    return validate(Scenario, {"duration": 60, "fault": list(faults), **settings})


def steps(*faults, topology=LINE):
    compiled = compile_faults(scenario(*faults).faults, topology, 1, 60)
    return [(step.at_s, step.verb.name, "".join(step.nodes)) for step in compiled]


def play(*faults, **settings):
    samples = simulate(
        draw_up(grid(3, 3)), 1, scenario(*faults, **{"workload": {"until": 20}, **settings})
    )
    return {sample["time_s"]: sample for sample in samples}


def test_a_fault_is_undone_after_its_time():
    assert steps({"do": "pause", "at": "2s", "nodes": [3], "for": "500ms"}) == [
        (2, "PAUSE", "3"),
        (2.5, "RESUME", "3"),
    ]


def test_random_victims_are_among_the_living():
    first, second = steps({"do": "kill", "count": 3}, {"do": "destroy", "at": 1, "share": "40%"})
    assert sorted(first[2] + second[2]) == list("12345")


def test_a_disaster_takes_units_or_shares():
    assert steps({"do": "disaster", "center": [1, 0], "radius": 1}) == [(0, "DESTROY", "123")]
    assert steps({"do": "disaster", "center": "100%,0", "radius": "25%"}) == [(0, "DESTROY", "45")]


def test_a_fire_spreads_a_hop_at_a_time():
    assert steps({"do": "fire", "from": 2, "every": 3, "share": 0.8}) == [
        (0, "DESTROY", "2"),
        (3, "DESTROY", "13"),
        (6, "DESTROY", "4"),
    ]


def test_churn_brings_everyone_back():
    churn = steps({"do": "churn", "nodes": [1], "up": 3, "down": 1, "for": 40})
    assert len(churn) > 6
    assert [verb for _, verb, _ in churn] == ["KILL", "START"] * (len(churn) // 2)


def test_a_trace_is_replayed(tmp_path):
    (tmp_path / "t.avt").write_text("# hosts\nup\t2\t 0 150 200 400\nlate 1 500 600\n")
    replay = {"do": "trace", "file": tmp_path / "t.avt", "speed": 10, "start": 100, "nodes": [1]}
    assert [step[:2] for step in steps(replay)] == [
        (5, "KILL"),
        (10, "START"),
        (30, "KILL"),
        (60, "START"),
    ]
    (tmp_path / "t.avt").write_text("a 2 0 150")
    with pytest.raises(InputError, match="line 1"):
        steps(replay)


def test_the_real_trace():
    assert len(read_trace(shared_data("topologies/skype-churn.avt"))) == 2081


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"do": "kill"}, "say which nodes"),
        ({"do": "kill", "nodes": [9]}, "'9', which is not a node"),
        ({"do": "kill", "count": 9}, "wants 9 nodes"),
        ({"do": "kill", "count": 1, "share": 1}, "only one of"),
        ({"do": "kill", "count": 1, "at": "2m"}, "past the duration"),
        ({"do": "loss", "rat": 1}, "did you mean rate"),
        ({"do": "loss", "rate": 20}, "less than or equal to 1"),
        ({"do": "flood"}, "'kill', 'destroy'"),
        ({"do": "disaster", "radius": "wide"}, "neither a number"),
    ],
)
def test_mistakes_are_explained(fault, message):
    with pytest.raises(InputError, match=message):
        steps(fault)


def test_a_disaster_needs_positions():
    with pytest.raises(InputError, match="use a fire"):
        steps({"do": "disaster", "radius": 1}, topology=Topology.of({"a": None}, []))


def test_spreading_completes_when_a_partition_heals():
    report = play({"do": "partition", "nodes": [1, 2], "for": 45}, duration=90, collect_via=["9"])
    assert (report[40]["recovered"], report[40]["waiting"], report[40]["lost"]) == (140, 40, 0)
    assert report[90]["spread"] == report[90]["recovered"] == 180


def test_what_dies_with_its_source_is_reported_lost():
    last = play({"do": "destroy", "nodes": [5], "at": 8})[60]
    assert (last["acknowledged"], last["lost"], last["wrong"]) == (168, 3, 0)


def test_corrupted_rows_are_never_served():
    last = play({"do": "corrupt", "share": 0.8, "rows": 1, "at": 30})[60]
    # The two nodes that were spared still have their own readings.
    assert (last["recovered"], last["lost"], last["wrong"]) == (40, 140, 0)


def test_bad_links_cost_transmissions_and_time():
    lossy = play({"do": "loss", "rate": 0.3})
    assert lossy[60]["transmissions"] > 1.1 * play()[60]["transmissions"]
    assert play({"do": "slow", "delay": 1})[10]["spread"] == 0 < play()[10]["spread"]


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_the_examples(file):
    last = simulate(draw_up(grid(4, 3)), 1, load(Scenario, file))[-1]
    assert last["recovered"] > 0.7 * last["acknowledged"] > 0
    assert not last["wrong"]


def test_the_end_of_one_fault_leaves_the_others_in_force():
    burnt = steps(
        {"do": "kill", "nodes": [1, 2], "for": 9}, {"do": "destroy", "at": 5, "nodes": [2]}
    )
    assert burnt[-1] == (9, "START", "1")
    cut_off = play({"do": "loss", "rate": 1}, {"do": "loss", "rate": 0.1, "at": 1, "for": 1})
    assert cut_off[60]["spread"] == 0
    twice = play(*({"do": "partition", "nodes": [1], "for": time} for time in (5, 100)))
    assert twice[60]["spread"] == 160


def test_a_dead_node_does_not_hold_up_a_short_epoch():
    deaths = [{"do": "destroy", "at": at, "nodes": [node]} for at, node in ((2, 1), (31, 9))]
    plan = scenario(*deaths, duration=40, workload={"every": 0.25, "until": 35})
    assert simulate(draw_up(grid(3, 3), epoch_s=0.25), 1, plan)[-1]["lost"] <= 2


def test_an_oversized_workload_is_refused_before_the_run():
    with pytest.raises(InputError, match="at most 62,976 bytes"):
        play(workload={"size": "300MiB"})
