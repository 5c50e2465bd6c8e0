import re

import pytest

from anyk.cli.narration import play_and_report
from anyk.common.errors import InputError
from anyk.lab.faults.timeline import draw_timeline
from support.live import anyk

ROW = {"time_s": 5, "up": 0, "spread": 0, "recovered": 0, "waiting": 0, "lost": 0}
ROW |= {"wrong": 0, "transmissions": 0}


def labels_of(svg):
    """Matplotlib draws text as paths, and puts the text in a comment."""
    return set(re.findall("<!-- (.*?) -->", svg.decode()))


def test_sim_run_draws_the_readings_and_the_steps(tmp_path):
    file, plot = tmp_path / "$a_$.toml", tmp_path / "day.SVG"
    file.write_text('duration = 4\nfault = [{ do = "kill", at = 1, count = 1, for = 1 }]')
    anyk("sim", "run", file, "--grid", "2x2", "--set", "report_every=1", "--plot", plot)
    labels = labels_of(plot.read_bytes())
    assert {"recovered", "waiting", "lost", "spread", "Nodes up", "kill", "start"} <= labels
    assert "$a_$.toml, report_every = 1" in labels
    assert "wrong" not in labels


def test_wrong_readings_show_even_in_one_row_without_steps():
    assert "wrong" in labels_of(draw_timeline([ROW | {"wrong": 1}], [], "", "svg"))


@pytest.mark.parametrize(
    ("name", "message"), [("day.txt", "one of .png, .svg, .pdf"), ("no/day.png", "cannot write")]
)
def test_a_bad_place_for_a_plot_is_refused_before_the_run(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        play_and_report(lambda _: pytest.fail("it ran"), "", None, tmp_path / name, False)


def test_a_sweep_refuses_to_plot():
    assert b"only CSV" in anyk("sim", "sweep", "run", "a.toml", "--plot=a.png", status=2).stderr
