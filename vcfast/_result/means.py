"""Mean curves for the levels of some covariates."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcfast._data.store import ABSENT
from vcfast._data.units import Units
from vcfast._estimators.contract import Estimate, Fitted
from vcfast._families.base import Family
from vcfast._families.links import LINKS
from vcfast._formula.terms import Terms
from vcfast._inference.bands import Bonferroni
from vcfast._inference.engine import Inference
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._means.comparison import MeanEstimate, MeanInference
from vcfast._means.levels import Levels, Request
from vcfast._means.observed import Groups, weights_sway_means
from vcfast._means.standardised import StandardisedMeans
from vcfast._result.contrast import Contrast
from vcfast._result.curves import Meaning, link_label
from vcfast._result.over_time import SummarisedCurves
from vcfast._saved.document import Contents
from vcfast._support.errors import IdentificationError, InputError, choose, warn
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWN_DIFFERENCES = 3


class Means(SummarisedCurves):
    """A mean curve for each level of some covariates, as returned by :meth:`Fit.means`.

    The methods that it shares with :class:`Fit` take the levels in place of the terms.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("I(y > 0) ~ x1 + x2", data, subject="id", time="t", family="binomial")
    >>> risks = fit.means("x1")
    >>> risks.coef([0.25, 0.75]).round(1)
            0    1
    time
    0.25  0.6  0.5
    0.75  0.6  0.6
    """

    def __init__(
        self, members: Sequence[Contents], model: Inference, request: Request, scale: str
    ) -> None:
        self._first = first = members[0]
        family, rows = first.family, first.cohort
        self._levels = levels = Levels.of(first, request)
        self._link = family.link if scale == "response" else "identity"
        self._members = [
            StandardisedMeans(one, levels.fixed, request.population(one), self._link)
            for one in members
        ]
        self._model, self._request = model, request
        if weights_sway_means(rows):
            warn(
                "Subjects with few visits differ from the rest, and the fit's weights of 1/visits "
                "draw the means towards them, even at the start. For the mean of those who were "
                "seen, refit with weights='observation'. To allow for drop-out, use "
                "correlation='mixed'."
            )
        count, names = len(levels.names), tuple(map(str, levels.names))
        terms = Terms(names, names, (False,) * count, (False,) * count)
        cohort = replace(
            rows, store=ABSENT, terms=terms, units=Units.plain(count), argument_ranges={}
        )
        self._cohort = cohort
        self._is_on_link = self._link == family.link == "identity" or scale == "link"
        self._quantity = link_label(rows, family) if self._is_on_link else rows.response_name
        label = self._quantity if scale == "link" else _mean_label(first)
        # The limits of an inverse could pass through infinity.
        self._normal_on = on = "log" if LINKS[self._link].is_falling else self._link
        meaning = Meaning(label, rows, on, self._is_on_link, is_mean=True)
        fitted, inference = self._on_scale(on)
        super().__init__(cohort, fitted, family, inference, levels.names, np.eye(count), meaning)

    def _on_scale(self, scale: str) -> tuple[Fitted[Estimate], MeanInference]:
        estimate = MeanEstimate(self._members, self._cohort, scale, self._normal_on)
        given = self._first.fitted
        fitted = Fitted[Estimate](
            estimate, given.method, given.title, {}, given.search, [], estimate
        )
        return fitted, MeanInference(estimate, self._model, self._link)

    @property
    def levels(self) -> list[Any]:
        """The names of the curves: the levels of one column, or text for those of several."""
        return list(self._names)

    def curve(self, level: Any) -> Contrast:
        """Return one level's mean curve.

        Parameters
        ----------
        level : object
            One of the :attr:`levels`. A level of several columns may also be given as a tuple of
            their values.

        Returns
        -------
        Contrast
            The curve, with its own estimates, limits and summaries.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.means("x1").curve(1).peak().index.tolist()
        ['time', 'time_lower', 'time_upper', 'estimate', 'lower', 'upper']
        """
        return self._one_curve(*self._select([level]), self._meaning)

    def difference(self, a: Any, b: Any) -> Contrast:
        """Form the difference between two levels' means.

        Parameters
        ----------
        a, b : object
            Two levels, as :meth:`curve` takes them. The curve is `a` minus `b`.

        Returns
        -------
        Contrast
            The difference, with its own estimates, limits, tests and summaries.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.means("x1").difference(1, 0).coef([0.25, 0.75]).round(1)
              1 - 0
        time
        0.25   -0.4
        0.75    0.3
        """
        is_risk = self._family._is_probability and not self._is_on_link
        label = "risk difference" if is_risk else f"difference in {self._quantity}"
        meaning = Meaning(label, self._meaning.rows, "identity", self._is_on_link)
        return self._comparison(a, "-", b, meaning)

    def ratio(self, a: Any, b: Any) -> Contrast:
        """Form the ratio of two levels' means, such as a relative risk.

        Its limits and tests are made on the logarithm, so both means must be positive.

        Parameters
        ----------
        a, b : object
            Two levels, as :meth:`curve` takes them. The curve is `a` divided by `b`.

        Returns
        -------
        Contrast
            The ratio, with its own estimates, limits, tests and summaries.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("I(y > 0) ~ x1 + x2", data, subject="id", time="t", family="binomial")
        >>> fit.means("x1").ratio(1, 0).band().shape
        (100, 5)
        """
        if self._link != self._family.link:
            raise InputError(
                "Means on the link scale have no ratio. Use scale='response', or for odds, hazard "
                "or rate ratios use difference(a, b).ratios()."
            )
        label = "risk ratio" if self._family._is_probability else f"ratio of {self._quantity}"
        return self._comparison(a, "/", b, Meaning(label, self._meaning.rows, "log", False))

    def _comparison(self, a: Any, sign: str, b: Any, meaning: Meaning) -> Contrast:
        (first, second), weights = self._select([a, b])
        if first == second:
            raise InputError(f"Both levels are {first!r}. Give two different ones.")
        if len(self._levels.columns) > 1:
            first, second = f"({first})", f"({second})"
        return self._one_curve([f"{first} {sign} {second}"], -np.diff(weights, axis=0), meaning)

    def _one_curve(self, names: list[Any], weights: Floats, meaning: Meaning) -> Contrast:
        fitted, inference = self._on_scale(meaning.scale)
        return Contrast(self._cohort, fitted, self._family, inference, names, weights, meaning)

    def test(self, null: str = "zero") -> HypothesisTest:
        """Test the null hypothesis that the mean curves are equal.

        Where that is the same as some terms being zero, this is the score test of :meth:`Fit.test`.
        Otherwise, as with an interaction, it is a Wald test on the same shapes.

        Parameters
        ----------
        null : {"zero", "constant", "linear"}, optional
            What the differences between the curves are under the null. The default is ``"zero"``,
            and ``"constant"`` means that the curves are parallel. If there is only one curve, the
            null is about the curve itself.

        Returns
        -------
        HypothesisTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.means("x1").test().pvalue < 0.001
        True
        """
        choose("null", null, NULLS)
        weights = self._weights[1:] - self._weights[0] if len(self._names) > 1 else self._weights
        curves = self._one_curve([""], weights, self._meaning._replace(scale="identity"))
        return curves._test(list(map(str, self._names)), weights, null)

    def plot(
        self,
        *,
        level: float = 0.95,
        se: ErrorKind = None,
        band: str | Bonferroni | None = None,
        reference: Any = None,
        difference: bool | None = None,
        observed: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Draw the mean curves with their bands, and their differences in a panel below.

        Points show the observed means, and a table the numbers of subjects still in follow-up. A
        curve is faint where its level has no data. Bars mark the periods in which the band of a
        difference excludes zero.

        Parameters
        ----------
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, with the same default as in :meth:`band`.
        band : str or Bonferroni, optional
            The kind of band. The default is ``"sup-t"``, or ``"extreme-value"`` for a step spline.
        reference : object, optional
            The level that is subtracted from the others, by default the first.
        difference : bool, optional
            Whether to draw the differences. By default they are drawn for two to four levels,
            unless `ax` is a single axes.
        observed : bool, optional
            Whether to show the observed means and the numbers in follow-up, which is the default.
            They need the fitted rows. The means are left out on the link scale, and where `at`
            fixes a covariate, since they would not match the curves.
        ax : matplotlib.axes.Axes or a pair of them, optional
            The axes for the means, and any for the differences. By default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> [axes.get_ylabel() for axes in fit.means("x1").plot().axes]
        ['mean y', 'difference in y']
        """
        from vcfast._result import mean_plot

        (kind, se), times, names = self._drawn_limits(se, band), self._drawn_times(), self._names
        base = 0 if reference is None else self._levels.position(reference)
        if difference and not (len(names) > 1 and mean_plot.has_room_below(ax)):
            raise InputError("difference=True needs two levels or more, and two axes in any ax.")
        if difference is None:
            difference = len(names) <= 1 + MOST_DRAWN_DIFFERENCES and mean_plot.has_room_below(ax)
        differences = []
        for name in self._comparable_with(names[base]) if difference else ():
            curve, position = self.difference(name, names[base]), names.index(name)
            limits = curve.band(times, level, kind, se)
            shown = curve._names[0], curve._meaning.label, limits, curve._periods(limits)
            differences.append(mean_plot.Difference(position, base, *shown))
        frame = self.band(times, level, kind, se)
        bands = [frame[start : start + len(times)] for start in range(0, len(frame), len(times))]
        fixes_others = self._request.at.keys() - set(self._request.by)
        arms = mean_plot.Arms(
            self._meaning.rows, self._levels.columns[0] if len(self._levels.columns) == 1 else "",
            self._meaning.label, list(map(str, names)), bands, self._groups() if observed else None,
            self._link == self._family.link and not fixes_others,
        )  # fmt: skip
        return mean_plot.draw(arms, differences, level, ax)

    def _comparable_with(self, reference: Any) -> list[Any]:
        """The other levels, apart from any whose difference from it has no limits."""
        found = []
        for name in (name for name in self._names if name != reference):
            with suppress(IdentificationError):
                if self._fitted.estimate.lone_note:
                    self.difference(name, reference).se()
                found.append(name)
        return found

    def _groups(self) -> Groups | None:
        """The fitted rows of each level, if it has any that are its own."""
        by, cohorts = self._request.by, [one.contents.cohort for one in self._members]
        variables = self._first.predictor.encoder.variables
        if set(self._levels.columns) - set(by).intersection(variables):
            return None
        if not all(cohort.store.has_rows for cohort in cohorts):
            return None
        groups = Groups(cohorts, [{name: one[name] for name in by} for one in self._levels.fixed])
        is_continuous = any(
            name in self._request.at and not self._first.predictor.factor_levels(name)
            for name in by
        )
        return None if is_continuous and not groups.followed(np.array([-np.inf])).all() else groups

    def _select(self, terms: Any) -> tuple[list[Any], Floats]:
        wanted = terms if isinstance(terms, list | np.ndarray | pd.Index) else [terms]
        positions = [self._levels.position(level) for level in wanted]
        return [self._names[position] for position in positions], self._weights[positions]

    def _with_labels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Levels of several columns get those columns too."""
        columns = self._levels.columns if len(self._levels.columns) > 1 else []
        values = pd.DataFrame(self._levels.fixed, self._names)[
            [c for c in columns if c not in frame]
        ]
        return frame.join(values, on="term") if columns else frame

    def __repr__(self) -> str:
        by = f" by {', '.join(self._levels.columns)}" if self._levels.columns else ""
        return f"<Means of {self._meaning.rows.response_name}{by}: {len(self._names)} curves>"


def _mean_label(contents: Contents) -> str:
    family: Family = contents.family
    name, labels = contents.cohort.response_name, contents.cohort.response_labels
    if not family._is_probability:
        return f"mean {name}"
    return f"probability of {name} = {labels[1]}" if labels else f"probability of {name}"
