"""Draws a plot as SVG."""

import math
from io import BytesIO
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)

from anyk.lab.reproduce.figures import Plot, Series

# Okabe and Ito's, which colour-blind readers can tell apart.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
_MARKERS = "osD^vP"
_LINES = "-", "--", "-.", (0, (1, 1)), (0, (4, 1, 1, 1, 1, 1)), "-"
_MOST_TICKS = 7
# The salt makes the same data give the same file.
_STYLE: dict[Any, Any] = {"font.size": 9.5, "svg.hashsalt": "anyk"}


def draw(plot: Plot) -> bytes:
    with rc_context(_STYLE):
        figure = Figure(figsize=(4.5, 3.7), layout="constrained")
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        axes.set_xscale("log" if "x" in plot.log_axes else "linear")
        axes.set_yscale("log" if "y" in plot.log_axes else "linear")
        for index, series in enumerate(plot.series):
            _draw_series(axes, series, index % len(_COLOURS), "y" in plot.log_axes)
        if "y" not in plot.log_axes and len(plot.series) == 1:
            # Otherwise noise in a flat line would fill the picture.
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        _label(axes.xaxis, axes.get_xlim())
        _label(axes.yaxis, axes.get_ylim())
        xs = {x for each in plot.series for x in each.points}
        if "x" in plot.log_axes and len(xs) <= _MOST_TICKS:
            axes.xaxis.set_major_locator(FixedLocator(sorted(xs)))
            axes.xaxis.set_minor_locator(NullLocator())
        elif not plot.log_axes and all(x % 1 == 0 for x in xs):
            axes.xaxis.set_major_locator(
                MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10])
            )
        axes.grid(color="#e4e4e4")
        columns = 3 if max(len(each.label) for each in plot.series) < 13 else 2
        figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)
        figure.savefig(file := BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()


def _draw_series(axes: Axes, series: Series, index: int, is_log: bool) -> None:
    points, colour = sorted(series.points.items()), _COLOURS[index]
    xs = [x for x, _ in points]
    values, lows, highs = ([each[part] for _, each in points] for part in range(3))
    if series.style == "formula":
        axes.plot(xs, values, color=colour, linestyle=_LINES[1 + index // 2], label=series.label)
    elif series.style == "band":
        axes.plot(xs, values, color=colour, linestyle=_LINES[index], label=series.label)
        axes.fill_between(xs, lows, highs, color=colour, alpha=0.15, linewidth=0)
    else:
        line = _LINES[index] if series.style == "joined" else "none"
        marker: dict[str, Any] = {
            "marker": _MARKERS[index],
            "markersize": 5,
            "fillstyle": "none" if index else "full",
        }
        shown = [math.nan if is_log and not value else value for value in values]
        axes.plot(xs, shown, color=colour, linestyle=line, label=series.label, zorder=3, **marker)
        # A zero has no place on a logarithmic axis, so the top of its interval stands for it.
        zeros = [(x, each.high) for x, each in points if is_log and not each.value]
        axes.plot([x for x, _ in zeros], [y for _, y in zeros], "v", color=colour, fillstyle="none")
        bars = [(x, each) for x, each in points if each.value or not is_log]
        for x, (value, low, high) in bars:
            floor = value / 10 if is_log and not low else low
            axes.plot([x, x], [floor, high], color=colour, alpha=0.55, linewidth=1, marker="_")


def _label(axis: Axis, limits: tuple[float, float]) -> None:
    if axis.get_scale() == "log":
        axis.set_minor_formatter(NullFormatter())
        if limits[1] / limits[0] < 100:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        if limits[0] < 1e-4:
            return
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 9):,.10g}"))
