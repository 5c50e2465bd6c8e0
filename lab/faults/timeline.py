"""Draws a scenario's report: its readings, the nodes that are up, and its steps, over time."""

from collections import defaultdict
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from anyk.lab.faults.play import Sample
from anyk.lab.faults.steps import Step, Verb

# They add up to the readings acknowledged. The colours are Okabe and Ito's.
_FATES = {"recovered": "#56b4e9", "waiting": "#f0e442", "lost": "#d55e00"}
_LANES = {
    Verb.DEGRADE: "bad links",
    Verb.JUMP: "clock",
    Verb.LIE: "lie",
    Verb.UNDO: "fault ends",
}
# Any more would hide the curves.
_MOST_GUIDES, _MOST_DOTS = 12, 60
# The salt, and leaving out the date, make the same run give the same file.
_STYLE: dict[Any, Any] = {"font.size": 9.5, "svg.hashsalt": "anyk"}
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def draw_timeline(samples: Sequence[Sample], steps: Sequence[Step], title: str, kind: str) -> bytes:
    """`kind` is png, svg or pdf."""
    lanes: dict[str, list[float]] = defaultdict(list)
    for step in steps:
        lanes[_LANES.get(step.verb, step.verb)].append(step.at_s)
    columns = {name: [sample[name] for sample in samples] for name in samples[0]}
    times = columns["time_s"]
    dots: dict[str, Any] = {"marker": "." if len(times) <= _MOST_DOTS else "", "clip_on": False}
    heights = [3, 1, 1] + [0.15 + 0.2 * len(lanes)] * bool(lanes)
    with rc_context(_STYLE):
        figure = Figure(figsize=(8, 1.2 + sum(heights)), layout="constrained")
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        readings, up, sent = panels[:3]
        readings.set_title(title, parse_math=False)
        fates = [columns[name] for name in _FATES]
        readings.stackplot(times, fates, labels=list(_FATES), colors=list(_FATES.values()))
        readings.plot(times, columns["spread"], color="black", label="spread", **dots)
        if any(columns["wrong"]):
            readings.plot(times, columns["wrong"], "x--", color="#cc79a7", label="wrong")
        readings.legend(loc="upper left", frameon=False)
        up.plot(times, columns["up"], color="#0072b2", **dots)
        sent.plot(times, columns["transmissions"], color="#009e73", **dots)
        for axes, label in ((readings, "Readings"), (up, "Nodes up"), (sent, "Transmissions")):
            axes.set(ylabel=label, ylim=(0, max(1, 1.05 * axes.dataLim.ymax)))
            axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        if lanes:
            _draw_lanes(panels[-1], lanes)
        moments = {step.at_s for step in steps}
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
            for at_s in moments if len(moments) <= _MOST_GUIDES else ():
                axes.axvline(at_s, color="#59626f", linewidth=0.6, linestyle=":")
        panels[-1].set(xlabel="Seconds", xlim=(0, times[-1]))
        figure.align_ylabels()
        figure.savefig(file := BytesIO(), format=kind, dpi=130, metadata=_UNDATED.get(kind))
    return file.getvalue()


def _draw_lanes(axes: Axes, lanes: dict[str, list[float]]) -> None:
    for row, times in enumerate(lanes.values()):
        axes.plot(times, [row] * len(times), "d", color="black", markersize=4, clip_on=False)
    axes.set_yticks(range(len(lanes)), list(lanes))
    axes.set_ylim(len(lanes) - 0.4, -0.6)
