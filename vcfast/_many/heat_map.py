"""The heat map of many outcomes' curves."""

from typing import Any

import numpy as np
import pandas as pd

from vcfast._result.figures import Figure, new_panels, time_axis
from vcfast._support.errors import InputError

MOST_LABELLED = 40
COLORS = "RdBu_r"  # its two arms differ for every common kind of colour blindness


def draw(curves: pd.DataFrame, time_name: str, title: str, scaled: bool, ax: Any) -> Figure:
    """`curves` has a row for each outcome, and a column for each time."""
    if curves.shape[1] < 2:
        raise InputError("A heat map needs at least two times.")
    count, values = len(curves), curves.to_numpy()
    is_labelled = count <= MOST_LABELLED
    figure, (axes,) = new_panels(1, (6.0, max(0.16 * count, 2.0) if is_labelled else 4.6), ax=ax)
    axes.set_title(title, loc="left", parse_math=False)
    times = time_axis(axes, curves.columns, time_name)
    if count == 0:
        axes.plot(times, np.zeros(len(times)), linestyle="")
        axes.set_yticks([])
        return figure

    peaks = np.nan_to_num(np.abs(values)).argmax(axis=1)
    heights = np.nan_to_num(values[np.arange(count), peaks])
    order = np.lexsort((peaks, heights < 0))
    if scaled:
        values = values / np.where(heights == 0, 1, np.abs(heights))[:, None]
    limit = 1 if scaled else np.abs(heights).max() or 1
    edges = times[:1].append(times[:-1] + (times[1:] - times[:-1]) / 2).append(times[-1:])
    mesh = axes.pcolormesh(
        edges, np.arange(count + 1) + 0.5, values[order], cmap=COLORS, vmin=-limit, vmax=limit,
        rasterized=True,
    )  # fmt: skip
    axes.set_facecolor("0.8")  # where an outcome has no data, since white stands for zero
    axes.set_ylim(count + 0.5, 0.5)
    if is_labelled:
        names = [str(name) for name in curves.index[order]]
        axes.set_yticks(np.arange(count) + 1, names, fontsize="small", parse_math=False)
    else:
        axes.set_ylabel("Outcome, in order of its peak")
    axes.figure.colorbar(mesh, ax=axes, label="Share of the peak" if scaled else "Coefficient")
    return figure
