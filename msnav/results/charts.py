"""Matplotlib figures in the reports' style, quick to draw however long the series.

Margins are fixed and pyplot is not used: automatic layout would double the time, and pyplot wants a display.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from msnav.geometry.arrays import Array

WIDTH = 10.0  # inches
BINS = 500  # along a time axis: about one for each pixel of a panel
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, GREEN, ORANGE, RED, PINK, SKY = "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY = "#1c2530", "#8a94a0"

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "msnav",  # the same figure gives the same bytes
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.parse_math": False,
    "text.usetex": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.xmargin": 0.0,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ecf0",
    "lines.linewidth": 1.2,
    "xtick.bottom": False,
    "ytick.left": False,
    "legend.frameon": False,
}


def render(draw: Callable[..., Figure], *arguments: Any, form: str = "svg") -> bytes:
    """Call a function that makes a figure, in the house style, and return the picture."""
    with matplotlib.rc_context(_STYLE):
        buffer = io.BytesIO()
        draw(*arguments).savefig(buffer, format=form, metadata={"Date": None} if form == "svg" else None)
    return buffer.getvalue()


def panels(
    titles: Sequence[str], columns: int, x_label: str, height: float = 1.9
) -> tuple[Figure, list[Axes]]:
    """A grid of panels, each ``height`` inches high, with room for a legend above it."""
    rows = -(-len(titles) // columns)
    total = rows * height + 0.7
    figure = Figure(figsize=(WIDTH, total))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.07,
        right=0.985,
        bottom=0.45 / total,
        top=1 - 0.6 / total,
        wspace=0.22,
        hspace=0.38,
    )
    axes = [figure.add_subplot(grid[i]) for i in range(len(titles))]
    for i, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        panel.set_title(title)
        panel.locator_params(nbins=5)
        panel.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        # Given places spare Matplotlib from measuring every tick label.
        panel.xaxis.set_label_coords(0.5, -0.33 / height)
        panel.yaxis.set_label_coords(-0.06, 0.5)
        if i >= len(titles) - columns:
            panel.set_xlabel(x_label)
    return figure, axes


def legend(figure: Figure, panel: Axes) -> None:
    """One row above the figure, from the labelled artists of a panel."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper right", ncol=max(len(labels), 1), borderaxespad=0.1)


def _binned(x: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    starts = np.linspace(0, len(x), BINS, endpoint=False).astype(int)
    return np.r_[x[starts[:-1]], x[-1]], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def line(panel: Axes, x: Array, y: Array, colour: str, **style: Any) -> None:
    """A curve. A long one is thinned to each bin's extremes, so that no spike is lost."""
    if len(x) > 2 * BINS:
        x, low, high = _binned(x, y, y)
        x, y = np.repeat(x, 2), np.c_[low, high].ravel()
    panel.plot(x, y, color=colour, **style)


def band(panel: Axes, x: Array, low: Array, high: Array, colour: str, label: str | None = None) -> None:
    if len(x) > 2 * BINS:
        x, low, high = _binned(x, low, high)
    panel.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0, label=label)


def focus(panel: Axes, values: Array, low: Array, high: Array) -> None:
    """Show all values and most of their band: a wide band at the start would flatten everything else."""
    values = values[np.isfinite(values)]
    bottom = min(values.min(initial=np.inf), np.percentile(low, 10))
    top = max(values.max(initial=-np.inf), np.percentile(high, 90))
    if np.isfinite(top - bottom) and top - bottom > 1e-12:
        panel.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))
