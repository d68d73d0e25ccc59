"""The figure of a model's curves, drawn from the frames that a fit returns."""

from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.timescale import TimeScale
from vcfast._result.drawn import HEIGHTS, Panel
from vcfast._result.figures import COLOR, Axes, Figure, Patch, new_panels, ticker, time_axis
from vcfast._result.support import Support
from vcfast._support.errors import InputError
from vcfast._support.types import Floats

FLARE = 2.5
RUG_HEIGHT = 0.035
NO_DATA: dict[str, Any] = {
    "facecolor": "#ffffff99",
    "edgecolor": "0.8",
    "hatch": "///",
    "linewidth": 0,
}


def curves(panels: list[Panel], level: float, ax: Any = None) -> Figure:
    if not panels:
        raise InputError("The model has only constants, so there is no curve to plot.")
    figure, all_axes = new_panels(len(panels), ax=ax)
    for panel, axes in zip(panels, all_axes, strict=True):
        draw_panel(axes, panel, level)
    if ax is None:
        handles: list[Any] = all_axes[0].get_legend_handles_labels()[0][::-1]
        if any(panel.support and len(panel.support.empty) for panel in panels):
            handles.append(Patch(label="no data", **NO_DATA))
        columns = len(handles) if len(panels) > 1 else 2
        figure.legend(
            handles=handles, loc="outside lower center", frameon=False, ncols=columns,
            fontsize="small",
        )  # fmt: skip
    return figure


def draw_panel(axes: Axes, panel: Panel, level: float) -> None:
    band, scale = panel.band, panel.timescale
    times = time_axis(axes, pd.Index(band["time"]), scale.name)
    layers = (band, 0.15, "simultaneous band"), (panel.interval, 0.3, "pointwise interval")
    for frame, alpha, label in layers:
        axes.fill_between(
            times, frame["lower"], frame["upper"], color=COLOR, alpha=alpha, linewidth=0,
            label=f"{100 * level:g}% {label}",
        )  # fmt: skip
    axes.plot(times, band["estimate"], color=COLOR, label="estimate")
    if panel.no_effect is not None and band["lower"].min() < panel.no_effect < band["upper"].max():
        axes.axhline(panel.no_effect, color="0.4", linewidth=0.8, linestyle=":")
    if panel.is_ratio:
        as_ratios(axes)
    dots = None
    if panel.residuals is not None:
        dots = np.exp(panel.residuals[1].clip(-700, 700)) if panel.is_ratio else panel.residuals[1]
        axes.scatter(
            drawn_times(scale, panel.residuals[0]), dots, s=5, color="0.45", linewidths=0,
            alpha=min(0.6, 14 / len(dots) ** 0.5), rasterized=True, label="partial residuals",
            zorder=0.5,
        )  # fmt: skip
    frame_curves(axes, [band], panel.is_ratio, dots)
    if panel.support:
        mark_support(axes, scale, panel.support)
    axes.set_title(panel.title, parse_math=False)
    axes.set_ylabel(panel.label, parse_math=False)
    axes.set_xlim(times[0], times[-1])


def drawn_times(scale: TimeScale, times: Floats) -> Any:
    return scale.decode(times) if scale.kind == "dates" else times


def as_ratios(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(2, 0.5)))


class _PlainLogFormatter(ticker.LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def frame_curves(
    axes: Axes, bands: list[pd.DataFrame], is_log: bool, dots: Floats | None = None
) -> None:
    """A band that flares at an end, where data run out, would flatten everything else."""
    with np.errstate(divide="ignore", invalid="ignore"):
        heights = pd.concat(bands)[HEIGHTS]
        heights = heights.map(np.log) if is_log else heights
        heights = heights.where(np.isfinite(heights))
        margin = FLARE * (heights["upper"] - heights["lower"]).median()
        whole = np.array([heights["lower"].min(), heights["upper"].max()])
        window = np.array([heights["estimate"].min() - margin, heights["estimate"].max() + margin])
        ends = window.clip(*whole)
        if dots is not None and len(dots):
            tail = 0.025 * (len(dots) > 200)
            inner = np.quantile(np.log(dots) if is_log else dots, [tail, 1 - tail])
            ends = np.array([min(ends[0], inner[0]), max(ends[1], inner[1])])
    if ends[0] < ends[1]:
        ends += np.ptp(ends) * np.array([-0.04 - RUG_HEIGHT, 0.04])
        axes.set_ylim(*(np.exp(ends.clip(-230, 230)) if is_log else ends))


def mark_support(axes: Axes, scale: TimeScale, support: Support) -> None:
    """A rug whose darkness follows the data, and a veil over the stretches without any."""
    marks = np.repeat(support.times, 3)
    shades = np.ceil(4 * np.sqrt(support.weights)) / 4
    heights = np.tile([0, RUG_HEIGHT, np.nan], len(shades))
    for shade in np.unique(shades):
        own = np.repeat(shades == shade, 3)
        axes.plot(
            drawn_times(scale, marks[own]), heights[own], color=str(0.8 - 0.6 * shade),
            linewidth=0.6 if len(shades) > 60 else 1.2, transform=axes.get_xaxis_transform(),
            solid_capstyle="butt", clip_on=False, scaley=False, in_layout=False,
        )  # fmt: skip
    veil(axes, scale, support.empty)


def veil(axes: Axes, scale: TimeScale, stretches: Floats) -> None:
    for ends in stretches:
        axes.axvspan(*drawn_times(scale, ends), zorder=2.2, **NO_DATA)
