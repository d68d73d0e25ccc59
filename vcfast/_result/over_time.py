"""Summaries of curves over time: averages, changes, periods and peaks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcfast._estimators.contract import Estimand, Estimate
from vcfast._families.links import LINKS, to_means
from vcfast._inference import limits
from vcfast._inference.derived import CurvedDifference, Summed
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.uncertainty import Uncertainty
from vcfast._result import extremes, quadrature
from vcfast._result.drawn import DrawnCurves
from vcfast._result.quadrature import Rule
from vcfast._result.query import END_TOLERANCE, wrapped
from vcfast._support.blas import serial_blas
from vcfast._support.errors import IdentificationError, InputError, choose, warn
from vcfast._support.types import Floats

COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]
PEAK_TIMES = ["time", "time_lower", "time_upper"]

# An estimate's rule for the value, and a rule with few enough times for its variance.
_Rules = Callable[[Estimate], tuple[Rule, Rule]]


class SummarisedCurves(DrawnCurves):
    """Each summary is a Series for a single curve, and a frame with a row each for several."""

    def average(
        self, a: Any = None, b: Any = None, *, level: float = 0.95, se: ErrorKind = None
    ) -> Any:
        """Average each curve over a range of times.

        Parameters
        ----------
        a, b : time, optional
            The first and last times, by default the ends of the fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``: a Series for a single
            curve, or a row for each of several. The limits allow for bias as those of
            :meth:`interval` do, and the p-value for no effect is found in the same way.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.curve("x2").average(0.1, 0.4).round(1)
        estimate    0.9
        se          0.1
        lower       0.8
        upper       1.0
        pvalue      0.0
        Name: x2, dtype: float64
        """
        return self._series_if_one(self._averages(*self._range(a, b), level, se))

    def area(
        self, a: Any = None, b: Any = None, *, level: float = 0.95, se: ErrorKind = None
    ) -> Any:
        """Integrate each curve over a range of times.

        This is the :meth:`average` times the length of the range, which is in days for dates.

        Parameters
        ----------
        a, b : time, optional
            The first and last times, by default the ends of the fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The same entries as :meth:`average` gives.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.area(0.1, 0.4).columns.tolist()
        ['estimate', 'se', 'lower', 'upper', 'pvalue']
        """
        start, end = self._range(a, b)
        table = self._averages(start, end, level, se)
        table[COLUMNS[:-1]] *= end - start
        return self._series_if_one(table)

    def change(
        self, a: Any = None, b: Any = None, *, level: float = 0.95, se: ErrorKind = None
    ) -> Any:
        """Find by how much each curve changes from one time to another.

        Parameters
        ----------
        a, b : time, optional
            The change is the value at `b` minus that at `a`. By default they are the ends of the
            fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The same entries as :meth:`average` gives. The p-value is for no change.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> print(fit.curve("x2").change(0.25, 0.75)["estimate"].round())
        -2.0
        """
        ends = wrapped(self._cohort, np.array(self._range(a, b, must_rise=False)))
        if self._cohort.period and not np.ptp(ends % self._cohort.period):
            raise InputError("A cyclic curve does not change over whole periods. Give other times.")
        rule = ends, np.array([-1.0, 1.0])
        find_row = partial(self._curved_change, rule, se)
        if self._meaning.scale == "identity":
            find_row = partial(self._weighted_sum, lambda _: (rule, rule), "identity", se)
        return self._series_if_one(self._table(find_row, level))

    def periods(self, level: float = 0.95, *, se: ErrorKind = None) -> pd.DataFrame:
        """Find the periods in which the simultaneous band excludes no effect.

        With the stated confidence, the true curve has the given sign throughout every period. Its
        sign elsewhere is not known, so a period's start is not an estimate of the effect's onset.

        Parameters
        ----------
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, as in :meth:`band`.

        Returns
        -------
        pandas.DataFrame
            One row per period, with its ``start``, its ``end`` and the curve's ``sign`` there,
            which is 1 or -1. If there are several curves, a first column gives the ``term``.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.curve("x2").periods()["sign"].tolist()
        [1, -1]
        """
        kind, se = self._inference.conventions.preferred_band(se)
        table = self._periods(self.band(self._drawn_times(), level, kind, se))
        return table.drop(columns="term") if len(self._names) == 1 else table

    @serial_blas
    def peak(self, kind: str = "auto", *, level: float = 0.95, se: ErrorKind = None) -> Any:
        """Find the time and the height of each curve's extreme.

        Parameters
        ----------
        kind : {"auto", "max", "min"}, optional
            Which extreme to find. The default, ``"auto"``, takes the maximum of a mean curve, an
            intercept or a cyclic curve. Of any other effect it takes the extreme that is furthest
            from no effect.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The ``time`` with its limits ``time_lower`` and ``time_upper``, and the height as
            ``estimate``, ``lower`` and ``upper``: a Series for a single curve, or a row for each of
            several. The limits of the height allow for its having been picked as the extreme. For
            a cyclic curve the time is a phase, whose limits may lie beyond the ends of the period.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> print(fit.curve("x2").peak("max")[["time", "estimate"]].round(1).tolist())
        [0.3, 1.0]
        """
        choose("kind", kind, ("auto", "max", "min"))
        level = limits.check_level(level)
        found = np.array([self._peak(row, kind, level, se) for row in self._weights]).reshape(-1, 6)
        self._explain_undefined(found)
        times = map(self._cohort.timescale.decode, found.T[:3])
        heights = self._meaning.shown(found.T[3:])[0]
        columns = zip([*PEAK_TIMES, "estimate", "lower", "upper"], [*times, *heights], strict=True)
        return self._series_if_one(pd.DataFrame(dict(columns), pd.Index(self._names, name="term")))

    def _peak(self, weights: Floats, kind: str, level: float, se: ErrorKind) -> Floats:
        cohort, fitted = self._cohort, self._fitted
        times = np.linspace(*self._range(None, None), extremes.N_TIMES)
        estimand = Estimand(weights[None] @ cohort.units.mixing, times)

        def values(estimate: Estimate, at: Floats) -> Floats:
            asked = estimand._replace(times=wrapped(cohort, at))
            return estimate.values(asked) + weights @ cohort.units.offset

        curve = values(fitted.estimate, times)
        if np.isnan(curve).all():
            return np.full(6, np.nan)
        is_level = self._meaning.is_mean or weights @ cohort.units.intercept or cohort.period
        is_high = is_level or np.nanmax(curve) >= -np.nanmin(curve)
        sign = 1 if kind == "max" or (kind == "auto" and is_high) else -1
        time, height = extremes.maximum(lambda at: sign * values(fitted.estimate, at), times)
        if cohort.period:  # so that the seam lies opposite the peak
            times = times + time - cohort.period / 2
            time, height = extremes.maximum(lambda at: sign * values(fitted.estimate, at), times)
            turns = time - wrapped(cohort, np.array([time]))[0] % cohort.period
            time, times = time - turns, times - turns
            estimand = estimand._replace(times=wrapped(cohort, times))
        uncertainty = self._inference.uncertainty(True, cohort, estimand, se)
        centre = sign * values(fitted.centre, times)
        when, heights = extremes.limits_of(centre, uncertainty, times, level, cohort.threads)
        if cohort.period and cohort.store.has_rows and cohort.distinct_times(2) is not None:
            when = times[[0, -1]]  # two phases cannot place a peak
        when, heights = _reaching(when, time), np.sort(sign * _reaching(heights, height))
        return np.r_[time, when, sign * height, heights]

    def _range(self, a: Any, b: Any, must_rise: bool = True) -> tuple[float, float]:
        cohort, scale = self._cohort, self._cohort.timescale
        (least, most), ends = cohort.time_range, list(cohort.shown_range or cohort.time_range)
        slack = END_TOLERANCE * (most - least) + 1e-11 * (scale.kind != "numbers")
        for position, given in enumerate((a, b)):
            if given is None:
                continue
            if pd.api.types.is_list_like(given):
                raise InputError(f"Give the first and the last time separately, not {given!r}.")
            (time,) = scale.encode(given)
            if cohort.period and np.isfinite(time):
                ends[position] = float(time)
                continue
            if not least - slack <= time <= most + slack:
                raise InputError(
                    f"{scale.name} {given} lies outside the fitted range, "
                    f"{scale.describe(least, most)}. Give times within it."
                )
            ends[position] = float(np.clip(time, least, most))
        if must_rise and cohort.period and 0 < ends[0] - ends[1] < cohort.period:
            ends[1] += cohort.period  # as from 22 to 6 o'clock
        if ends[0] == ends[1] or (must_rise and ends[0] > ends[1]):
            first, last = (scale.describe(end, end) for end in ends)
            raise InputError(f"The range from {scale.name} {first} to {last} is empty.")
        return ends[0], ends[1]

    def _averages(self, start: float, end: float, level: float, se: ErrorKind) -> pd.DataFrame:
        rules = partial(self._averaging_rules, start, end)
        return self._table(partial(self._weighted_sum, rules, self._meaning.scale, se), level)

    def _averaging_rules(self, start: float, end: float, estimate: Estimate) -> tuple[Rule, Rule]:
        is_curved, period = not self._meaning.is_coefficient, self._cohort.period
        return quadrature.averaging_rules(estimate, start, end, is_curved, period)

    @serial_blas
    def _table(self, find_row: Callable[[Floats, float], Floats], level: float) -> pd.DataFrame:
        level = limits.check_level(level)
        table = np.array([find_row(row, level) for row in self._weights]).reshape(-1, len(COLUMNS))
        self._explain_undefined(table[:, :4])
        return pd.DataFrame(table, pd.Index(self._names, name="term"), COLUMNS)

    def _weighted_sum(
        self, rules: _Rules, scale: str, se: ErrorKind, weights: Floats, level: float
    ) -> Floats:
        """The summary of one curve's values, with limits that are made on the `scale`."""
        fitted, plain = self._sum(weights, False, rules, scale, se)
        centre, uncertainty = self._sum(weights, True, rules, scale, se)
        ends = _reaching(limits.pointwise(centre, uncertainty, level, False)[:, 0], fitted[0])
        if scale != "identity":  # with few events a rougher refit lies far above the fit
            lower, upper = limits.pointwise(fitted, plain, level, True)[:, 0]
            ends = _reaching(_reaching(ends, lower), upper)
        estimate, slope = to_means(scale, fitted)
        if self._meaning.is_mean:  # whose null is a mean of zero, not a link of zero
            shown, shown_slope = to_means(scale, centre)
            centre = shown / shown_slope
        pvalue = self._pvalue(weights, centre, uncertainty)
        return np.r_[estimate, slope * plain.standard_errors(), to_means(scale, ends)[0], pvalue]

    def _curved_change(self, rule: Rule, se: ErrorKind, weights: Floats, level: float) -> Floats:
        """Of a risk, a rate or a ratio, whose two values are nearly normal on the link's scale."""
        (times, signs), scale = rule, self._meaning.scale
        fitted, plain = self._sum(weights, False, lambda _: (rule, rule), "identity", se)
        centre, linear = self._sum(weights, True, lambda _: (rule, rule), "identity", se)
        on_link = self._fitted.centre.values(Estimand(weights[None], times))
        shown, slopes = to_means(scale, on_link)
        both = shown[::-1, None], (slopes * linear.points.standard_errors())[::-1, None]
        curved = CurvedDifference(linear, partial(np.zeros, 1), scale, lambda: both)
        ends = _reaching(limits.pointwise(centre, curved, level, False)[:, 0], fitted[0])
        tested = Summed(linear.points, signs[None], np.zeros(1))
        pvalue = self._pvalue(weights, signs[None] @ on_link, tested)
        return np.r_[fitted, plain.standard_errors(), ends, pvalue]

    def _pvalue(self, weights: Floats, centre: Floats, uncertainty: Uncertainty) -> Floats:
        error = uncertainty.standard_errors()
        if not error[0] > 0 or self._inference.obstacle(weights[None]):
            return np.full(1, np.nan)
        return limits.t_pvalues(centre, error, uncertainty.degrees_of_freedom())

    def _sum(
        self, weights: Floats, undersmoothed: bool, rules: _Rules, scale: str, se: ErrorKind
    ) -> tuple[Floats, Summed]:
        cohort = self._cohort
        estimate = self._fitted.centre if undersmoothed else self._fitted.estimate
        (times, shares), (nodes, node_shares) = rules(estimate)
        estimand = Estimand(weights[None] @ cohort.units.mixing, nodes)
        offset = weights @ cohort.units.offset
        shown = self._meaning.shown(estimate.values(estimand._replace(times=times)) + offset)[0]
        value = LINKS[scale].forward(shares[None] @ shown)
        at_nodes = estimate.values(estimand)
        slopes = self._meaning.shown(at_nodes + offset)[1] / to_means(scale, value)[1]
        gradient = (node_shares * slopes)[None]
        points = self._inference.uncertainty(undersmoothed, cohort, estimand, se)
        return value, Summed(points, gradient, value - gradient @ at_nodes)

    def _explain_undefined(self, table: Floats) -> None:
        undefined = np.isnan(table).any(axis=1)
        note = self._fitted.estimate.lone_note
        if note and undefined.all() and len(table):
            raise IdentificationError(note)
        if undefined.any():
            name = self._names[int(np.argmax(undefined))]
            warn(note or f"{name!r} is undefined in part of this range, so its summary is NaN.")

    def _series_if_one(self, table: pd.DataFrame) -> pd.Series | pd.DataFrame:
        return table.iloc[0] if len(table) == 1 else table


def _reaching(ends: Floats, value: float) -> Floats:
    """Limits about a refit are stretched, where they must be, to reach the fitted value."""
    return np.array([np.minimum(ends[0], value), np.maximum(ends[1], value)])
