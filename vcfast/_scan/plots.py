"""QQ and Manhattan plots."""

from typing import Any

import numpy as np
import pandas as pd

from vcfast._result.figures import ACCENT, COLOR, Figure, new_panels
from vcfast._scan.summary import inflation
from vcfast._support.types import Floats, Indices

PALE = "#9db8d2"  # it differs from the main colour in lightness, which all eyes can tell
# Of the points in one of this many cells across and up, only one is drawn.
CELLS = (500, 200)
MOST_NAMED = 5
HEIGHT = "$-\\log_{10} p$"


def draw(
    about: pd.DataFrame, pvalues: Floats, label: str, kind: str, threshold: float | None, ax: Any
) -> Figure:
    sizes = {"both": (5.2, 3.2), "qq": (3.6, 3.4), "manhattan": (8.4, 3.2)}
    figure, panels = new_panels(2 if kind == "both" else 1, sizes[kind], ax=ax)
    if kind == "both" and ax is None:
        panels[0].get_gridspec().set_width_ratios([1, 2.4])  # type: ignore[union-attr]
    tested = ~np.isnan(pvalues)
    if kind != "manhattan":
        _qq(panels[0], pvalues[tested])
    if kind != "qq":
        _manhattan(panels[-1], about, pvalues, threshold or 0.05 / tested.sum(), label)
    return figure


def _visible(x: Floats, y: Floats) -> Indices:
    across, up = (
        ((values - values.min()) / (np.ptp(values) or 1) * count).astype(np.int64)
        for values, count in zip((x, y), CELLS, strict=True)
    )
    return np.flatnonzero(~pd.Index(across * (CELLS[1] + 1) + up).duplicated())


def _qq(axes: Any, pvalues: Floats) -> None:
    from scipy.special import betaincinv

    count = len(pvalues)
    expected = -np.log10((np.arange(count) + 0.5) / count)
    observed = -np.log10(np.sort(pvalues))
    ranks = np.unique(np.geomspace(1, count, 200).round())
    limits = (-np.log10(betaincinv(ranks, count + 1 - ranks, tail)) for tail in (0.025, 0.975))
    axes.fill_between(-np.log10((ranks - 0.5) / count), *limits, color="0.88", linewidth=0)
    axes.plot([0, expected[0]], [0, expected[0]], color="0.4", linewidth=0.8)
    shown = _visible(expected, observed)
    axes.plot(expected[shown], observed[shown], ".", color=COLOR, markersize=4)
    axes.set(xlabel=f"Expected {HEIGHT}", ylabel=f"Observed {HEIGHT}")
    axes.set_title(f"Inflation {inflation(pvalues):.3f}", loc="left")


def _manhattan(
    axes: Any, about: pd.DataFrame, pvalues: Floats, threshold: float, label: str
) -> None:
    places, groups = _places(axes, about)
    tested = np.flatnonzero(~np.isnan(pvalues))
    tested = tested[np.argsort(pvalues[tested], kind="stable")]  # so that a peak is always drawn
    shown = tested[_visible(places[tested], -np.log10(pvalues[tested]))]
    x, y, is_beyond = places[shown], -np.log10(pvalues[shown]), pvalues[shown] < threshold
    for parity, color in enumerate((COLOR, PALE)):
        own = (groups[shown] % 2 == parity) & ~is_beyond
        axes.plot(x[own], y[own], ".", color=color, markersize=4, rasterized=True)
    axes.plot(x[is_beyond], y[is_beyond], "D", color=ACCENT, markersize=3.5)
    axes.axhline(-np.log10(threshold), color="0.4", linewidth=0.8, linestyle="--")

    named: list[float] = []
    for place, height, marker in zip(x[is_beyond], y[is_beyond], shown[is_beyond], strict=True):
        if len(named) < MOST_NAMED and all(abs(place - at) > np.ptp(places) / 8 for at in named):
            named.append(place)
            axes.annotate(
                str(about["marker"].iloc[marker]), (place, height), xytext=(0, 4), ha="center",
                textcoords="offset points", fontsize="small", parse_math=False,
            )  # fmt: skip
    axes.set(ylabel=HEIGHT, ylim=(0, 1.12 * max(y.max(), -np.log10(threshold), 1)))
    axes.margins(x=0.02)
    axes.set_title(f"Test of {'a ' * (label != 'any effect')}{label}", loc="left")


def _places(axes: Any, about: pd.DataFrame) -> tuple[Floats, Indices]:
    """Label the axis, and return where each marker is on it and the number of its chromosome."""
    if "chromosome" not in about or not about["position"].any():
        axes.set_xlabel("Marker")
        return np.arange(len(about), dtype=np.float64), np.zeros(len(about), np.int64)
    groups, names = pd.factorize(about["chromosome"])
    positions = about["position"].to_numpy(np.float64)
    if len(names) == 1:
        axes.set_xlabel(f"Position on chromosome {names[0]} (Mb)", parse_math=False)
        return positions / 1e6, groups
    ends = pd.Series(positions).groupby(groups).agg(["min", "max"]).to_numpy()
    widths = ends[:, 1] - ends[:, 0]
    widths += widths.sum() / len(widths) / 10 + 1
    starts = np.cumsum(widths) - widths
    middles, ticks = starts + (ends[:, 1] - ends[:, 0]) / 2, [0]
    for group in range(1, len(names)):
        if middles[group] - middles[ticks[-1]] > widths.sum() / 30:
            ticks.append(group)
    labels = [str(names[group]).removeprefix("chr") for group in ticks]
    axes.set_xticks(middles[ticks], labels, parse_math=False)
    axes.set_xlabel("Chromosome")
    return positions + (starts - ends[:, 0])[groups], groups
