"""What a plot shows of some curves. Nothing here needs Matplotlib."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.timescale import TimeScale
from vcfast._inference.bands import Bonferroni
from vcfast._inference.error_kinds import ErrorKind
from vcfast._result.curves import Curves, exponentiated
from vcfast._result.support import Support
from vcfast._support.types import Floats

HEIGHTS = ["estimate", "lower", "upper"]


class Panel(NamedTuple):
    title: str
    label: str
    timescale: TimeScale
    interval: pd.DataFrame
    band: pd.DataFrame
    is_ratio: bool
    no_effect: float | None
    support: Support | None
    residuals: tuple[Floats, Floats] | None = None  # their times and heights


class DrawnCurves(Curves):
    @property
    def _no_effect(self) -> float:
        return 0.0 if self._meaning.is_mean else float(self._meaning.shown(np.zeros(1))[0][0])

    def _drawn_limits(
        self, se: ErrorKind, band: str | Bonferroni | None
    ) -> tuple[str | Bonferroni, ErrorKind]:
        """The kinds of band and of standard error, with None filled in."""
        conventions = self._inference.conventions
        if band is None:
            return conventions.preferred_band(se)
        own = conventions.bands.get(band) if isinstance(band, str) else None
        return band, se or (own and own.error_kind)

    def _panels(
        self, level: float, se: ErrorKind, band: str | Bonferroni | None, ratios: bool
    ) -> list[Panel]:
        (kind, se), meaning = self._drawn_limits(se, band), self._meaning
        ratio, times = self._ratio_name() if ratios else None, self._drawn_times()
        frames = self.interval(times, level, se), self.band(times, level, kind, se)
        if ratio:
            frames = exponentiated(frames[0]), exponentiated(frames[1])
        is_ratio = bool(ratio) or (meaning.scale == "log" and not meaning.is_mean)
        panels = []
        for position, (name, weights) in enumerate(zip(self._names, self._weights, strict=True)):
            is_level = meaning.is_mean or bool(weights @ self._cohort.units.intercept)
            label = ratio.removesuffix(" ratio" * is_level) if ratio else self._label(is_level)
            own = slice(position * len(times), (position + 1) * len(times))
            terms = np.flatnonzero(weights).tolist() if self._is_of_terms else []
            support = Support.of(meaning.rows, terms)
            no_effect = None if meaning.is_mean else float(is_ratio)
            panel = Panel(
                str(name), label, self._cohort.timescale, frames[0][own], frames[1][own], is_ratio,
                no_effect, support,
            )  # fmt: skip
            panels.append(panel)
        return panels

    @property
    def _is_of_terms(self) -> bool:
        """As opposed to means."""
        return self._meaning.rows.terms is self._cohort.terms

    def _label(self, is_level: bool) -> str:
        return "effect on " * (self._is_of_terms and not is_level) + self._meaning.label

    def _periods(self, band: pd.DataFrame) -> pd.DataFrame:
        """Between two of the band's times, its edge is taken to be straight."""
        scale, count, found = self._cohort.timescale, len(self._names), []
        times = scale.encode(band["time"][: len(band) // max(count, 1)])
        edges = [band[edge].to_numpy().reshape(count, len(times)) for edge in HEIGHTS[1:]]
        for name, *own in zip(self._names, *edges, strict=True):
            margins = {1: own[0] - self._no_effect, -1: self._no_effect - own[1]}
            runs = [
                (*run, sign) for sign, margin in margins.items() for run in _runs(times, margin)
            ]
            found += [(name, *run) for run in sorted(runs)]
        table = pd.DataFrame(found, columns=["term", "start", "end", "sign"])
        ends = {end: scale.decode(table[end].to_numpy(float)) for end in ("start", "end")}
        return table.assign(**ends).astype({"sign": np.int64})


def _runs(times: Floats, margins: Floats) -> list[tuple[float, float]]:
    """The stretches in which the margins are positive."""

    def crossing(inside: int, outside: int) -> float:
        if not (0 <= outside < len(times) and np.isfinite(margins[outside])):
            return float(times[inside])
        share = margins[inside] / (margins[inside] - margins[outside])
        return float(times[inside] + share * (times[outside] - times[inside]))

    borders = np.flatnonzero(np.diff(np.r_[False, margins > 0, False])).reshape(-1, 2)
    return [(crossing(first, first - 1), crossing(end - 1, end)) for first, end in borders]
