"""Draws a study's chart. The one module that needs matplotlib."""

from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.reproduce.results import Panel, Series, StudyResult

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_REFERENCE_STYLES = ("--", ":")
_PANEL_INCHES = {1: (6.4, 4.0), 2: (5.2, 4.0), 3: (3.7, 3.5)}  # by the number of columns


def save_plot(result: StudyResult, path: Path) -> None:
    rows, columns = len(result.panels), len(result.panels[0])
    width, height = _PANEL_INCHES[columns]
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    figure.suptitle(result.title, fontweight="bold", fontsize=12)
    panels = [panel for row in result.panels for panel in row]
    for at, panel in enumerate(panels, start=1):
        _draw_panel(figure.add_subplot(rows, columns, at), panel)
    legend: dict[str, Artist] = {}  # one for all panels, each label once
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    across = 4 if max(map(len, legend), default=0) < 32 else 2
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=across, fontsize=9, frameon=False
    )
    figure.savefig(path, dpi=90)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for series in panel.series:
        _draw_series(axes, series)
    for draw, lines in ((axes.axhline, panel.levels), (axes.axvline, panel.marks)):
        for (label, position), style in zip(lines.items(), _REFERENCE_STYLES, strict=False):
            draw(position, label=label, color="#444444", linestyle=style, linewidth=1)
    axes.set_title(panel.title, fontsize=10)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    if "x" in panel.log:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    if "y" in panel.log:
        axes.set_yscale("log")
    if panel.x_range:
        axes.set_xlim(panel.x_range)
    if panel.y_range:
        axes.set_ylim(panel.y_range)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")
    axes.set_axisbelow(True)


def _draw_series(axes: Axes, series: Series) -> None:
    colour, label = _COLOURS[series.colour], series.label or None
    if series.style == "bars":
        axes.stairs(series.y, series.x, fill=True, alpha=0.6, color=colour, label=label)
    elif series.style == "stars":
        axes.plot(series.x, series.y, "*", markersize=11, zorder=3, color=colour, label=label)
    elif series.style == "points":
        axes.plot(series.x, series.y, ".", alpha=0.6, color=colour, label=label)
    else:
        marker = "o" if series.style == "dots" else ""
        axes.plot(series.x, series.y, marker=marker, markersize=4, color=colour, label=label)
