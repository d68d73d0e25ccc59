"""The figure of a trial: the arms' means over the data, and their differences below."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._means.observed import Groups
from vcfast._result.figures import (
    Axes,
    Figure,
    Line2D,
    Patch,
    dates,
    figure_of,
    given_axes,
    plt,
    ticker,
    time_axis,
)
from vcfast._result.plot import NO_DATA, drawn_times, frame_curves, veil
from vcfast._result.support import MOST_VISITS, Support

# Okabe and Ito's colours, ordered so that neighbours differ in grey too.
COLORS = "#0072b2", "#e69f00", "#000000", "#009e73", "#cc79a7", "#d55e00", "#56b4e9"
DASHES: tuple[Any, ...] = "-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 1.2))
MARKERS = "os^Dv<>PXhp*"
LINE_POINTS = 11  # between the rows of the numbers in follow-up


class Difference(NamedTuple):
    level: int  # whose style it takes
    reference: int
    name: str
    label: str
    band: pd.DataFrame
    periods: pd.DataFrame


class Arms(NamedTuple):
    axis: Cohort
    title: str
    label: str
    names: list[str]
    bands: list[pd.DataFrame]
    groups: Groups | None
    shows_observed: bool


def has_room_below(ax: Any) -> bool:
    return ax is None or len(given_axes(ax)) > 1


def draw(arms: Arms, differences: list[Difference], level: float, ax: Any) -> Figure:
    figure, panels = _panels(arms, bool(differences), ax)
    supports = _supports(arms)
    _draw_arms(panels[0], arms, supports, level)
    if differences:
        _draw_differences(panels[1], arms, differences, supports)
    for axes in panels:
        times = time_axis(axes, pd.Index(arms.bands[0]["time"]), arms.axis.timescale.name)
        margin = (times[-1] - times[0]) * 0.02
        axes.set_xlim(times[0] - margin, times[-1] + margin)
    if differences and ax is None:
        panels[0].set_xlabel("")
    if _has_numbers(arms):
        assert arms.groups is not None
        _write_numbers(panels[-1], arms, arms.groups)
    return figure


def _has_numbers(arms: Arms) -> bool:
    """A cycle has no follow-up."""
    return arms.groups is not None and not arms.axis.period


def _style(level: int) -> dict[str, Any]:
    return {"color": COLORS[level % len(COLORS)], "linestyle": DASHES[level % len(DASHES)]}


def _panels(arms: Arms, with_differences: bool, ax: Any) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        panels = given_axes(ax)[: 1 + with_differences]
        return figure_of(panels[0]), panels
    count = len(arms.names)
    table = (count + 2) * LINE_POINTS / 72 if _has_numbers(arms) else 0
    size = 7.6, max(3.9, 0.21 * count + 1.3) + 1.9 * with_differences + table
    figure = plt.figure(figsize=size, layout="constrained")
    heights = [1.8, 1][: 1 + with_differences]
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    for axes in grid.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.ravel())


def _supports(arms: Arms) -> list[Support]:
    if arms.groups is None:
        return []
    return [Support.at(*own, arms.axis) for own in zip(*arms.groups.histogram(), strict=True)]


def _draw_curve(
    axes: Axes, arms: Arms, band: pd.DataFrame, level: int, alpha: float, supports: list[Support]
) -> None:
    """It is faint where any of these levels has no data."""
    scale, style = arms.axis.timescale, _style(level)
    numbers = scale.encode(band["time"])
    times, lacking = drawn_times(scale, numbers), np.zeros(len(numbers), bool)
    for support in supports:
        lacking |= support.lacks(numbers)
    faint = np.convolve(lacking, np.ones(3), "same") > 0  # overlaps the rest by one step
    for where, strength in ((~lacking, 1.0), (faint, 0.3)):
        if where.any():
            axes.fill_between(
                times, band["lower"], band["upper"], where=where.tolist(), color=style["color"],
                alpha=alpha * strength, linewidth=0,
            )  # fmt: skip
            axes.plot(times, band["estimate"].where(where), linewidth=1.7, alpha=strength, **style)


def _draw_arms(axes: Axes, arms: Arms, supports: list[Support], level: float) -> None:
    scale, count = arms.axis.timescale, len(arms.names)
    observed = arms.groups.observed() if arms.groups and arms.shows_observed else None
    handles: list[Any] = []
    for index, (name, band) in enumerate(zip(arms.names, arms.bands, strict=True)):
        _draw_curve(axes, arms, band, index, min(0.2, 0.7 / count), supports[index : index + 1])
        style = _style(index)
        dots: dict[str, Any] = {
            "marker": MARKERS[index % len(MARKERS)] if observed else "",
            "ms": 4,
        }
        dots |= {"markerfacecolor": "white" if index % 2 else style["color"]}
        if observed:
            seen = ~np.isnan(observed.means[index])
            times = drawn_times(scale, observed.times[index, seen])
            axes.plot(times, observed.means[index, seen], ls="", color=style["color"], **dots)
        handles.append(Line2D([], [], linewidth=1.7, label=name, **style | dots))
    means = observed and observed.means[~np.isnan(observed.means)]
    frame_curves(axes, arms.bands, False, means)
    handles.append(Patch(color="0.5", alpha=0.3, linewidth=0, label=f"{100 * level:g}% band"))
    if observed:
        handles.append(Line2D([], [], color="0.4", marker="o", ms=4, ls="", label="observed mean"))
    if supports and len(empty := Support.of(arms.axis, []).empty):  # type: ignore[union-attr]
        veil(axes, scale, empty)
        handles.append(Patch(label="no data", **NO_DATA))
    _legend(axes, handles, arms.title)
    axes.set_ylabel(arms.label, parse_math=False)


def _draw_differences(
    axes: Axes, arms: Arms, differences: list[Difference], supports: list[Support]
) -> None:
    scale, handles = arms.axis.timescale, []
    axes.axhline(0, color="0.4", linewidth=0.8)
    for row, (level, reference, name, _, band, periods) in enumerate(differences):
        own = [supports[reference], supports[level]] if supports else []
        _draw_curve(axes, arms, band, level, 0.25 / len(differences) ** 0.5, own)
        handles.append(Line2D([], [], linewidth=1.7, label=name, **_style(level)))
        for ends in zip(periods["start"], periods["end"], strict=True):
            axes.plot(
                drawn_times(scale, scale.encode(list(ends))), [0.03 + 0.05 * row] * 2, linewidth=4,
                color=_style(level)["color"], solid_capstyle="butt", scaley=False,
                transform=axes.get_xaxis_transform(),
            )  # fmt: skip
    frame_curves(axes, [one.band for one in differences], False, np.zeros(1))
    bottom, top = axes.get_ylim()
    axes.set_ylim(bottom - 0.05 * len(differences) * (top - bottom), top)
    if any(len(one.periods) for one in differences):
        handles.append(Line2D([], [], color="0.4", linewidth=4, label="band excludes 0"))
    _legend(axes, handles, "")
    axes.set_ylabel(differences[0].label, parse_math=False)


def _legend(axes: Axes, handles: list[Any], title: str) -> None:
    # Labels are given apart, or Matplotlib would drop one that starts with an underscore.
    legend = axes.legend(
        handles, [" "] * len(handles), title=title or None, loc="upper left", alignment="left",
        bbox_to_anchor=(1.0, 1.0), frameon=False, fontsize="small", handlelength=3,
    )  # fmt: skip
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    legend.get_title().set_parse_math(False)


def _write_numbers(axes: Axes, arms: Arms, groups: Groups) -> None:
    """Under the axis, at its ticks."""
    scale, (left, right) = arms.axis.timescale, axes.get_xlim()
    visits = None if scale.kind == "dates" else arms.axis.distinct_times(MOST_VISITS)
    if visits is not None and (visits % 1 == 0).all():
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    times = ticks = np.array([tick for tick in axes.get_xticks() if left <= tick <= right])
    if (
        visits is not None
        and (visits % 1 == 0).all()
        and np.diff(visits).min() > (right - left) / 14
    ):
        times = ticks = visits
    if scale.kind == "dates":
        times = scale.encode(pd.DatetimeIndex(dates.num2date(ticks)).tz_convert(scale.origin.tz))
    followed = times <= arms.axis.time_range[1]
    times, ticks = times[followed], ticks[followed]
    axes.xaxis.set_ticks(ticks)

    def write(text: str, x: float, shift: float, row: int, along: Any, **style: Any) -> None:
        axes.annotate(
            text, (x, 0), (shift, -38 - LINE_POINTS * row), xycoords=(along, "axes fraction"),
            textcoords="offset points", va="top", fontsize="small", parse_math=False,
            annotation_clip=False, **style,
        )  # fmt: skip

    write("Subjects in follow-up", 0, 0, 0, "axes fraction", fontweight="bold")
    for row, (name, counts) in enumerate(zip(arms.names, groups.followed(times), strict=True), 1):
        is_code = name.lstrip("-").replace(".", "", 1).isdigit()  # which would pass for a count
        write(f"{arms.title} = {name}" if is_code else name, 1, 14, row, "axes fraction")
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, 0, row, "data", ha="center")
