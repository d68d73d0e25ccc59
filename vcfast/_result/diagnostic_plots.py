"""Figures for checking a fit."""

import math
from typing import Any

import numpy as np
import pandas as pd

from vcfast._core import Correlation
from vcfast._data.batch import Batch
from vcfast._data.timescale import TimeScale
from vcfast._estimators.gee.surface import CovarianceSurface
from vcfast._result.figures import ACCENT, COLOR, Figure, new_panels, ticker, time_axis
from vcfast._result.subject_curves import DrawnSubject
from vcfast._support.types import Floats

MOST_POINTS = 20_000
MOST_LINES = 150
LABELLED_SUBJECTS = 3
COMPONENTS = 3


def variogram(
    table: pd.DataFrame, working: Correlation | None, timescale: TimeScale, ax: Any
) -> Figure:
    figure, (axes,) = new_panels(1, ax=ax)
    sizes = 8 + 60 * table["pairs"] / table["pairs"].max()
    axes.scatter(table["lag"], table["semivariance"], sizes, COLOR, label="residuals")
    axes.axhline(1, color="0.4", linewidth=0.8, linestyle=":", label="independence")
    if working is not None and working.times is None and working.basis is None:
        lags = np.linspace(0, table["lag"].max(), 200)
        correlation = working.intercept + working.serial * np.exp(-working.decay * lags)
        axes.plot(lags, 1 - correlation, color=ACCENT, label="working correlation")
    unit = "" if timescale.kind == "numbers" else " (days)"
    axes.set_xlabel(f"lag in {timescale.name}{unit}", parse_math=False)
    axes.set(ylabel="semivariance / variance", ylim=(0, None), xlim=(0, None))
    axes.legend(frameon=False)
    return figure


def profiles(scores: dict[str, pd.Series], label: str, ax: Any) -> Figure:
    figure, panels = new_panels(len(scores), ax=ax)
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
        axes.set(xlabel=score.index.name, ylabel=label)
        axes.set_title(name, parse_math=False)
    return figure


def residuals(
    timescale: TimeScale, times: Floats, fitted: Floats, errors: Floats, ax: Any
) -> Figure:
    from scipy.special import ndtri

    figure, (by_time, by_fit, quantiles) = new_panels(3, ax=ax)
    shown = slice(None, None, math.ceil(len(errors) / MOST_POINTS))
    dots: dict[str, Any] = {"s": 6, "color": COLOR, "linewidths": 0, "rasterized": True}
    alpha = min(0.7, 12 / math.sqrt(len(errors[shown])))
    for axes, values in ((by_time, times), (by_fit, fitted)):
        groups = np.array_split(np.argsort(values), min(20, math.ceil(len(values) / 30)))
        x, centres = values[shown], np.array([values[group].mean() for group in groups])
        if axes is by_time:
            x, centres = (
                time_axis(axes, timescale.decode(v), timescale.name) for v in (x, centres)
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


def influence(table: pd.DataFrame, unit: str, ax: Any) -> Figure:
    figure, (axes,) = new_panels(1, ax=ax)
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
    axes.set(xlabel=f"leverage of the {unit}", ylabel="Cook's distance")
    return figure


def subjects(
    timescale: TimeScale, batch: Batch, errors: Floats, distances: pd.Series, ax: Any
) -> Figure:
    figure, (axes,) = new_panels(1, ax=ax)
    ranked = np.argsort(-distances.fillna(np.inf).to_numpy())
    others = ranked[LABELLED_SUBJECTS :: math.ceil(len(ranked) / MOST_LINES)]
    for position, subject in enumerate([*others, *ranked[:LABELLED_SUBJECTS]]):
        rows = np.arange(*batch.rows.starts[subject : subject + 2])
        rows = rows[np.argsort(batch.times[rows])]
        times = time_axis(axes, timescale.decode(batch.times[rows]), timescale.name)
        if position < len(others):
            axes.plot(times, errors[rows], color="0.6", linewidth=0.5, alpha=0.5)
        else:
            axes.plot(times, errors[rows], ".-", label=f"subject {batch.subjects[subject]}")
    for label in axes.legend(title="most influential", fontsize="small").get_texts():
        label.set_parse_math(False)
    axes.set_ylabel("residual")
    return figure


def subject_curves(
    drawn: list[DrawnSubject], time_name: str, response_name: str, ax: Any
) -> Figure:
    if ax is not None and 1 < np.size(ax) < len(drawn):
        drawn = [drawn[k] for k in np.linspace(0, len(drawn) - 1, np.size(ax)).round().astype(int)]
    figure, panels = new_panels(len(drawn), size=(3.2, 2.2), ax=ax)
    for (label, visits, curve), axes in zip(drawn, panels, strict=True):
        if ax is None:
            axes.sharex(panels[0])
            axes.sharey(panels[0])
        times = time_axis(axes, curve.index, time_name)
        axes.fill_between(times, curve[1], curve[2], color=COLOR, alpha=0.2, linewidth=0)
        axes.plot(times, curve[0], color=COLOR)
        axes.plot(time_axis(axes, visits.index, time_name), visits, ".", color=ACCENT)
        axes.set_title(f"subject {label}", parse_math=False, fontsize="medium")
        axes.set_ylabel(response_name, parse_math=False)
    for axes in panels if ax is None else ():
        axes.label_outer()
    return figure


def covariance(surface: CovarianceSurface, time_name: str, ax: Any) -> Figure:
    figure, (plane, diagonal, components) = new_panels(3, ax=ax)
    table, variance = surface.covariance(), surface.variance()
    times = time_axis(plane, table.index, time_name)
    reach = 1.2 * np.median(variance)  # corners without pairs of rows can be wild
    image = plane.pcolormesh(times, times, table, cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(image, ax=plane, extend="both")
    plane.yaxis.set_major_formatter(plane.xaxis.get_major_formatter())
    plane.set_title(f"covariance{'' if surface.is_positive_semidefinite else ' (indefinite)'}")

    diagonal.plot(time_axis(diagonal, table.index, time_name), variance, COLOR, label="of a row")
    diagonal.plot(times, np.diag(table), ACCENT, label="shared within a subject")
    diagonal.set(title="variance", ylim=(0, min(diagonal.get_ylim()[1], 3 * reach)))
    diagonal.legend(frameon=False)

    time_axis(components, table.index, time_name)
    leading = surface.eigenvalues[:COMPONENTS]
    for value, (_, function) in zip(leading, surface.components().items(), strict=False):
        components.plot(times, function, label=f"{value:.3g}")
    components.set(title="principal components", ylim=(-3, 3))
    components.legend(title="variance", frameon=False, ncols=COMPONENTS, fontsize="small")
    return figure
