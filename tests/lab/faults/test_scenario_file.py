import csv
import io

import pytest

from anyk.common.errors import InputError
from anyk.lab.faults.scenario_file import load_scenario
from support.live import anyk

SCENARIO = """
duration = "4s"
fault = [
    { do = "destroy", at = 1, count = 1 },
    { do = "pause", at = 2, count = 0 },
    { do = "pause", at = 3, nodes = [] },
]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "day.toml").write_text(SCENARIO)
    return tmp_path / "day.toml"


def test_any_setting_can_be_replaced(file):
    changes = {"destroy.count": "2", "pause.2.for": "1m", "pause.2.nodes": "3, 4"}
    changes |= {"workload.size": "1KiB", "report-every": "2", "collect_via": "1"}
    scenario = load_scenario(file, changes)
    destroy, first, second = scenario.faults
    assert (destroy.count, first.lasts, second.lasts, second.nodes) == (2, None, 60, ["3", "4"])
    assert (scenario.workload.size, scenario.report_every, scenario.collect_via) == (1024, 2, ["1"])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("fire.share", "1", "no fault 'fire'; begin with one of workload, destroy, pause$"),
        ("pause.for", "1", "2 pause faults; begin with one of pause.1, pause.2$"),
        ("destroy.2.at", "1", "1 destroy fault; begin"),
        ("destroy.cuont", "1", "with destroy.cuont=1: .*did you mean count"),
        ("destroy.at", "9s", "with destroy.at=9s: a fault at 9 s is past the duration"),
        ("destroy.share", "1", "only one of nodes, count and share"),
        ("workload", "1", "cannot set workload .*: give duration, report_every, collect_via or"),
    ],
)
def test_a_change_that_does_not_fit_is_named(file, name, value, message):
    with pytest.raises(InputError, match=message):
        load_scenario(file, {name: value})


def test_a_sweep_varies_the_scenario_beside_the_mesh(file):
    varied = "--vary", "destroy.count=1,3", "--vary", "grid=2x2,3x2"
    done = anyk("sim", "sweep", "run", file, "--set", "duration=3", *varied, "--jobs", 1)
    rows = csv.DictReader(io.StringIO(done.stdout.decode()))
    assert [(row["destroy.count"], row["grid"], row["time_s"], row["up"]) for row in rows] == [
        ("1", "2x2", "3.0", "3"),
        ("1", "3x2", "3.0", "5"),
        ("3", "2x2", "3.0", "1"),
        ("3", "3x2", "3.0", "3"),
    ]
