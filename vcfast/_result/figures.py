"""What all figures share."""

import math
from typing import Any

import numpy as np
import pandas as pd

from vcfast._support.errors import InputError
from vcfast._support.extras import needs_extra

with needs_extra("Plots", "plot"):
    import matplotlib.pyplot as plt
    from matplotlib import dates, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

__all__ = [
    "ACCENT", "COLOR", "Axes", "Figure", "Line2D", "Patch", "dates", "figure_of", "given_axes",
    "new_panels", "plt", "ticker", "time_axis",
]  # fmt: skip

COLOR, ACCENT = "#1f5f9e", "#c4451c"


def new_panels(
    count: int, size: tuple[float, float] = (4.2, 3.0), ax: Any = None
) -> tuple[Figure, list[Axes]]:
    """In a new figure, or in the caller's axes: one for each panel, or one to divide up."""
    columns = count if count <= 3 else 2 if count == 4 else max(3, math.isqrt(count))
    rows = math.ceil(count / columns)
    if ax is None:
        width, height = size[0] * columns + 0.6, size[1] * rows + 0.6
        figure = plt.figure(figsize=(width, height), layout="constrained")
        panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
        return figure, panels
    panels = given_axes(ax)
    if len(panels) == 1 < count and (place := panels[0].get_subplotspec()):
        cells = place.subgridspec(rows, columns)
        panels[0].set_subplotspec(cells[0])
        panels += [panels[0].figure.add_subplot(cells[index]) for index in range(1, count)]
    if len(panels) < count:
        raise InputError(f"This plot has {count} panels, but ax has {len(panels)}. Give more axes.")
    return figure_of(panels[0]), panels[:count]


def given_axes(ax: Any) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if not (panels and all(isinstance(axes, Axes) for axes in panels)):
        raise InputError(f"ax must be Matplotlib axes, or a list of them, not {ax!r}.")
    return panels


def figure_of(axes: Axes) -> Figure:
    figure: Any = axes.figure
    return figure.figure  # the whole, if the axes are in a subfigure


def time_axis(axes: Axes, times: pd.Index, name: str) -> Any:
    """Label the axis, and return the times in a form that Matplotlib draws well."""
    if isinstance(times, pd.TimedeltaIndex):
        times, name = times / pd.Timedelta(days=1), f"{name} (days)"
    elif isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=times.tz, maxticks=8, minticks=3)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=times.tz))
    axes.set_xlabel(name, parse_math=False)
    return times
