"""Figures, drawn from the frames that a fit returns."""

import math
from typing import Any

import numpy as np
import pandas as pd

from vcfast._errors import InputError, VcfastError
from vcfast._input.timescale import TimeScale
from vcfast._types import Floats


class MissingExtra(VcfastError, ImportError):
    """An optional dependency is not installed."""


try:
    import matplotlib.pyplot as plt
    from matplotlib import dates, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise MissingExtra("Plots need Matplotlib. Run `pip install matplotlib`.") from error

COLOR, ACCENT = "#1f5f9e", "#c4451c"
MOST_POINTS = 20_000
LABELLED_SUBJECTS = 3


def curves(interval: pd.DataFrame, band: pd.DataFrame, level: float, time_name: str) -> Figure:
    names = list(dict.fromkeys(band["term"]))
    if not names:
        raise InputError("The model has only constants, so there is no curve to plot.")
    figure, panels = _panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        outer, inner = band[band["term"] == name], interval[interval["term"] == name]
        times = _time_axis(axes, pd.Index(outer["time"]), time_name)
        for frame, alpha, label in (
            (outer, 0.15, "simultaneous band"),
            (inner, 0.3, "pointwise interval"),
        ):
            if len(frame):
                axes.fill_between(
                    times, frame["lower"], frame["upper"], color=COLOR, alpha=alpha, linewidth=0,
                    label=f"{100 * level:g}% {label}",
                )  # fmt: skip
        axes.plot(times, outer["estimate"], color=COLOR, label="estimate")
        if outer["lower"].min() < 0 < outer["upper"].max():
            axes.axhline(0, color="0.4", linewidth=0.8, linestyle=":")
        axes.set_title(name, parse_math=False)
        axes.margins(x=0)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles[::-1], labels[::-1], loc="outside lower center", frameon=False,
        ncols=3 if len(names) > 1 else 1,
    )  # fmt: skip
    return figure


def profiles(scores: dict[str, pd.Series]) -> Figure:
    figure, panels = _panels(len(scores))
    for (name, score), axes in zip(scores.items(), panels, strict=True):
        counted = score.index.dtype.kind == "i"
        axes.plot(score.index, score, color=COLOR, marker="o" if counted else "", markersize=4)
        axes.plot(score.nsmallest(1), "o", color=ACCENT)
        if counted:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        else:
            axes.set_xscale("log")
        # Very poor candidates would flatten the part near the minimum.
        rise = 4 * (score.quantile(0.3) - score.min())
        if 0 < rise < (score.max() - score.min()) / 5:
            axes.set_ylim(score.min() - rise / 4, score.min() + 5 * rise)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set(xlabel=score.index.name, ylabel="CV score")
        axes.set_title(name, parse_math=False)
    return figure


def residuals(timescale: TimeScale, times: Floats, fitted: Floats, errors: Floats) -> Figure:
    from scipy.special import ndtri

    figure, (by_time, by_fit, quantiles) = _panels(3)
    shown = slice(None, None, math.ceil(len(errors) / MOST_POINTS))
    dots: dict[str, Any] = {"s": 6, "color": COLOR, "linewidths": 0, "rasterized": True}
    alpha = min(0.7, 12 / math.sqrt(len(errors[shown])))
    for axes, values in ((by_time, times), (by_fit, fitted)):
        groups = np.array_split(np.argsort(values), min(20, math.ceil(len(values) / 30)))
        x, centres = values[shown], np.array([values[group].mean() for group in groups])
        if axes is by_time:
            x, centres = (
                _time_axis(axes, timescale.decode(v), timescale.name) for v in (x, centres)
            )
        axes.scatter(x, errors[shown], alpha=alpha, **dots)
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.plot(
            centres, [errors[group].mean() for group in groups], color=ACCENT, label="local mean"
        )
        axes.set_ylabel("residual")
    by_time.legend(frameon=False)
    by_fit.set_xlabel("fitted")

    normal = ndtri((np.arange(len(errors))[shown] + 0.5) / len(errors))
    quantiles.scatter(normal, np.sort(errors)[shown], **dots)
    quantiles.plot(normal, errors.mean() + errors.std() * normal, color=ACCENT, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="residual")
    return figure


def influence(table: pd.DataFrame) -> Figure:
    figure, (axes,) = _panels(1)
    ranked = table.sort_values("cooks_distance", ascending=False)
    shown = pd.concat(
        [ranked[:MOST_POINTS], table.nlargest(MOST_POINTS, "leverage")]
    ).drop_duplicates()
    axes.scatter(
        shown["leverage"], shown["cooks_distance"], s=14, color=COLOR, alpha=0.6, linewidths=0
    )
    for subject, row in ranked.dropna()[:LABELLED_SUBJECTS].iterrows():
        axes.annotate(
            str(subject), (row["leverage"], row["cooks_distance"]), xytext=(-4, 0), ha="right",
            va="center", textcoords="offset points", fontsize="small", parse_math=False,
        )  # fmt: skip
    axes.set(xlabel="leverage of the subject", ylabel="Cook's distance")
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else max(3, math.isqrt(count))
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(4.2 * columns + 0.6, 3.0 * rows + 0.6), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _time_axis(axes: Axes, times: pd.Index, name: str) -> Any:
    """Label the axis, and return the times in a form that Matplotlib draws well."""
    if isinstance(times, pd.TimedeltaIndex):
        times, name = times / pd.Timedelta(days=1), f"{name} (days)"
    elif isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=times.tz, maxticks=8, minticks=3)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=times.tz))
    axes.set_xlabel(name, parse_math=False)
    return times
