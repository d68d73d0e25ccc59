"""Figures, drawn from the frames that a fit returns."""

import math
from typing import Any

import numpy as np
import pandas as pd

from vcfast._core import Correlation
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
FLARE = 2.5


def curves(
    frames: list[tuple[str, pd.DataFrame, pd.DataFrame]], level: float, ratio: str | None
) -> Figure:
    """`frames` has the name of the axis, the interval and the band of each panel."""
    if not frames:
        raise InputError("The model has only constants, so there is no curve to plot.")
    figure, panels = _panels(len(frames))
    shown = np.exp if ratio else np.asarray
    for (axis_name, interval, band), axes in zip(frames, panels, strict=True):
        times, name = _time_axis(axes, pd.Index(band["time"]), axis_name), band["term"].iloc[0]
        for frame, alpha, label in (
            (band, 0.15, "simultaneous band"),
            (interval, 0.3, "pointwise interval"),
        ):
            axes.fill_between(
                times, shown(frame["lower"]), shown(frame["upper"]), color=COLOR, alpha=alpha,
                linewidth=0, label=f"{100 * level:g}% {label}",
            )  # fmt: skip
        axes.plot(times, shown(band["estimate"]), color=COLOR, label="estimate")
        if band["lower"].min() < 0 < band["upper"].max():
            axes.axhline(1 if ratio else 0, color="0.4", linewidth=0.8, linestyle=":")
        # A band that flares at an end, where data run out, would flatten everything else.
        margin = FLARE * (band["upper"] - band["lower"]).median()
        window = np.array([band["estimate"].min() - margin, band["estimate"].max() + margin])
        if band["lower"].min() < window[0] or band["upper"].max() > window[1]:
            axes.set_ylim(*shown(window.clip(band["lower"].min(), band["upper"].max())))
        if ratio:
            axes.set(
                yscale="log", ylabel=ratio.removesuffix(" ratio") if name == "Intercept" else ratio
            )
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(ticker.LogFormatter(labelOnlyBase=False))
        axes.set_title(name, parse_math=False)
        axes.margins(x=0)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles[::-1], labels[::-1], loc="outside lower center", frameon=False,
        ncols=3 if len(frames) > 1 else 1,
    )  # fmt: skip
    return figure


def variogram(table: pd.DataFrame, working: Correlation | None, timescale: TimeScale) -> Figure:
    figure, (axes,) = _panels(1)
    sizes = 8 + 60 * table["pairs"] / table["pairs"].max()
    axes.scatter(table["lag"], table["semivariance"], sizes, COLOR, label="residuals")
    axes.axhline(1, color="0.4", linewidth=0.8, linestyle=":", label="independence")
    if working is not None and working.table is None:
        lags = np.linspace(0, table["lag"].max(), 200)
        correlation = working.intercept + working.serial * np.exp(-working.decay * lags)
        axes.plot(lags, 1 - correlation, color=ACCENT, label="working correlation")
    unit = "" if timescale.kind == "numbers" else " (days)"
    axes.set_xlabel(f"lag in {timescale.name}{unit}", parse_math=False)
    axes.set(ylabel="semivariance / variance", ylim=(0, None), xlim=(0, None))
    axes.legend(frameon=False)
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
        rise = score.median() - score.min()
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
    for rank, (subject, row) in enumerate(ranked.dropna()[:LABELLED_SUBJECTS].iterrows()):
        side, alignment = (4, "left") if rank % 2 else (-4, "right")
        axes.annotate(
            str(subject), (row["leverage"], row["cooks_distance"]), xytext=(side, 0), ha=alignment,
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
