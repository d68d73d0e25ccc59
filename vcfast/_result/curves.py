"""Curves of a fit, or combinations of them, with their errors, limits and tests."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Estimand, Estimate, Fitted, OwnBand
from vcfast._estimators.registry import METHODS
from vcfast._families.base import Family
from vcfast._families.links import to_means
from vcfast._inference import limits
from vcfast._inference.bands import Bonferroni
from vcfast._inference.bootstrap import check_seed
from vcfast._inference.derived import SkewedMeans
from vcfast._inference.engine import CurveInference
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._inference.uncertainty import Uncertainty
from vcfast._result.query import Query, ask
from vcfast._support.blas import serial_blas
from vcfast._support.errors import IdentificationError, InputError, choose, warn
from vcfast._support.limits import MAX_BAND_POINTS, check_limit
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS


class Meaning(NamedTuple):
    """What some curves' values are."""

    label: str  # of a plot's axis
    rows: Cohort  # whose times a plot marks
    scale: str = "identity"  # the link on which they are estimated, and their limits are made
    is_coefficient: bool = True  # on the scale of the family's link
    is_mean: bool = False  # and not an effect, for which zero would be a special value

    def shown(self, values: Floats, derivative: int = 0) -> tuple[Floats, Floats]:
        """Values on the scale as the caller sees them, and the slope of that change."""
        return to_means("identity" if derivative else self.scale, values)


class Curves:
    """Weighted sums of a model's terms, as functions of time."""

    def __init__(
        self,
        cohort: Cohort,
        fitted: Fitted[Estimate],
        family: Family,
        inference: CurveInference,
        names: Sequence[Any],
        weights: Floats,
        meaning: Meaning,
    ) -> None:
        self._cohort = cohort
        self._fitted = fitted
        self._family = family
        self._inference = inference
        self._names = list(names)
        self._weights = weights
        self._meaning = meaning

    def coef(
        self, t: Any = None, derivative: int = 0, *, extrapolate: bool = False
    ) -> pd.DataFrame:
        """Evaluate the estimated coefficient curves.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        derivative : int, optional
            The order of the derivative in time, with dates and durations measured in days. The
            default, 0, gives the curves themselves.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.DataFrame
            The estimates, with one row per time and one column per curve.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.coef([0.25, 0.75]).round(1)
              Intercept   x1   x2
        time
        0.25        0.6 -0.4  1.0
        0.75        0.4  0.3 -1.0
        """
        query = ask(self._cohort, self._weights, t, derivative, extrapolate)
        values = query.in_caller_units(self._fitted.estimate.values(query.estimand))
        return self._wide(query, self._meaning.shown(values, derivative)[0])

    @serial_blas
    def se(
        self,
        t: Any = None,
        kind: ErrorKind = None,
        *,
        derivative: int = 0,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Compute the standard errors of the estimated curves.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        kind : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error. ``"jackknife"`` (the default), ``"sandwich"`` and
            ``"bootstrap"`` are valid under any correlation within a subject. Splines also have
            ``"model"``, which assumes that the working covariance is right, and ``"covariance"``,
            which uses an estimated covariance surface. Step splines add ``"plugin"``. Local
            polynomials have the asymptotic formulas ``"sparse"``, ``"dense"`` and ``"combined"``,
            unless they are componentwise.
        derivative : int, optional
            The order of the derivative in time, with dates and durations measured in days. The
            default, 0, gives the curves themselves.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.DataFrame
            The standard errors, with one row per time and one column per curve, as in :meth:`coef`.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.se([0.25, 0.75]).round(2)
              Intercept    x1    x2
        time
        0.25       0.12  0.19  0.07
        0.75       0.12  0.18  0.07
        """
        query = ask(self._cohort, self._weights, t, derivative, extrapolate)
        errors = np.empty(0)
        if self._asks_anything(query):
            uncertainty = self._inference.uncertainty(False, self._cohort, query.estimand, kind)
            errors = uncertainty.standard_errors()
            if self._meaning.scale != "identity":
                values = self._fitted.estimate.values(query.estimand)
                errors = errors * self._meaning.shown(values, derivative)[1]
        return self._wide(query, query.spread_over_times(errors))

    @serial_blas
    def interval(
        self,
        t: Any = None,
        level: float = 0.95,
        se: ErrorKind = None,
        undersmooth: str | bool = "auto",
        *,
        derivative: int = 0,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Compute pointwise confidence intervals for the curves.

        Each interval covers the true curve at one time. For limits that cover a whole curve at
        once, use :meth:`band`.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.
        undersmooth : {"auto", False, True}, optional
            With ``"auto"``, the default, the limits allow for bias: if the smoothing was chosen
            from the data, they are centred on a refit with less smoothing, while ``estimate``
            remains the fitted curve. Jackknife limits then also use t quantiles. False gives the
            textbook limits, which are the estimate plus or minus a normal critical value times its
            standard error. True is like ``"auto"``, but raises :class:`InputError` if the smoothing
            was fixed.
        derivative : int, optional
            The order of the derivative in time, with dates and durations measured in days. The
            default, 0, gives the curves themselves.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.DataFrame
            One row for each curve and time, with the columns ``term``, ``time``, ``estimate``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.interval([0.25]).round(2)
                term  time  estimate  lower  upper
        0  Intercept  0.25      0.56   0.35   0.89
        1         x1  0.25     -0.39  -0.93   0.05
        2         x2  0.25      0.99   0.76   1.16
        """
        level = limits.check_level(level)
        estimate, is_rough = self._centre(undersmooth), bool(undersmooth)
        query = ask(self._cohort, self._weights, t, derivative, extrapolate)

        def find() -> Floats:
            (uncertainty,) = self._uncertainties(is_rough, [query.estimand], se)
            centre = estimate.values(query.estimand)
            return limits.pointwise(centre, uncertainty, level, not is_rough)

        return self._long(estimate, query, self._names, find)

    @serial_blas
    def band(
        self,
        t: Any = None,
        level: float = 0.95,
        kind: str | Bonferroni = "sup-t",
        se: ErrorKind = None,
        undersmooth: str | bool = "auto",
        seed: int = 0,
        *,
        terms: str | Sequence[str] | None = None,
        joint: bool = False,
        derivative: int = 0,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Compute simultaneous confidence bands for the curves.

        A band covers the true curve at all the times `t` at once.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        kind : {"sup-t", "bonferroni", "extreme-value"} or Bonferroni, optional
            How the critical value is found. ``"sup-t"``, the default, simulates a quantile of the
            largest standardised deviation over the times. ``"bonferroni"`` divides the chance of a
            miss equally among the times, and a :class:`Bonferroni` object gives a band that also
            holds between them. ``"extreme-value"`` is for step splines, and uses the asymptotic
            quantile for their number of bins.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, as listed in :meth:`se`. The default is the jackknife, or
            ``"plugin"`` for the extreme-value band.
        undersmooth : {"auto", False, True}, optional
            With ``"auto"``, the default, the limits allow for bias: if the smoothing was chosen
            from the data, they are centred on a refit with less smoothing, while ``estimate``
            remains the fitted curve. Jackknife limits then also use t quantiles. False gives the
            textbook limits, which are the estimate plus or minus a normal critical value times its
            standard error. True is like ``"auto"``, but raises :class:`InputError` if the smoothing
            was fixed.
        seed : int, optional
            The seed of the simulation for ``"sup-t"``, 0 by default.
        terms : str or sequence of str, optional
            The curves to return, by default all. A factor's name stands for all its levels.
        joint : bool, optional
            Whether the band should cover all these curves at once. By default it covers each one
            separately.
        derivative : int, optional
            The order of the derivative in time, with dates and durations measured in days. The
            default, 0, gives the curves themselves.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.DataFrame
            One row for each curve and time, with the columns ``term``, ``time``, ``estimate``,
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.band([0.25, 0.5, 0.75], terms="x2").round(2)
          term  time  estimate  lower  upper
        0   x2  0.25      0.99   0.71   1.21
        1   x2  0.50      0.04  -0.23   0.23
        2   x2  0.75     -0.98  -1.30  -0.82
        """
        level, seed = limits.check_level(level), check_seed(seed)
        cohort, own_bands = self._cohort, self._inference.conventions.bands
        if not isinstance(kind, Bonferroni):
            _check_band(kind, own_bands)
        estimate, is_rough = self._centre(undersmooth), bool(undersmooth)
        names, weights = (self._names, self._weights) if terms is None else self._select(terms)
        query = ask(self._cohort, weights, t, derivative, extrapolate)
        n_together = len(names) if joint else 1

        def sup_t() -> Floats:
            n_points = len(query.estimand.times) * n_together
            check_limit(n_points, MAX_BAND_POINTS, "points in one band", "Ask for fewer times.")
            groups = [query.estimand.weights] if joint else query.estimand.weights[:, None]
            estimands = [query.estimand._replace(weights=group) for group in groups]
            uncertainties = self._uncertainties(is_rough, estimands, se)
            centres = map(estimate.values, estimands)
            bands = [
                limits.simultaneous(centre, uncertainty, level, not is_rough, seed, cohort.threads)
                for centre, uncertainty in zip(centres, uncertainties, strict=True)
            ]
            return np.hstack(bands)

        def bonferroni(times: Floats = query.estimand.times) -> Floats:
            estimand = query.estimand._replace(times=times)
            each = (1 - level) / len(times) / n_together
            (uncertainty,) = self._uncertainties(is_rough, [estimand], se)
            return limits.pointwise(estimate.values(estimand), uncertainty, 1 - each, not is_rough)

        def own(band: OwnBand) -> Floats:
            critical = max(band.critical_value(1 - (1 - level) / n_together), 0)
            error_kind = se or band.error_kind
            found = self._inference.uncertainty(is_rough, cohort, query.estimand, error_kind)
            if found.percentiles is not None:
                raise InputError(f"kind={kind!r} does not support percentile=True.")
            return limits.around(estimate.values(query.estimand), critical, found, not is_rough)

        if isinstance(kind, Bonferroni):
            bridged = partial(kind._limits, cohort, names, self._names, query.estimand.times)
            return self._long(estimate, query, names, partial(bridged, bonferroni))
        finders: dict[str, Callable[[], Floats]] = {"sup-t": sup_t, "bonferroni": bonferroni}
        finders |= {name: partial(own, band) for name, band in own_bands.items()}
        return self._long(estimate, query, names, finders[kind])

    def ratios(
        self,
        t: Any = None,
        level: float = 0.95,
        se: ErrorKind = None,
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Exponentiate the curves and their confidence limits, to give ratios.

        They are odds ratios under the logit link, hazard ratios under the cloglog link, and ratios
        of rates or of means under the log link. The intercept's values are the odds or rates
        themselves.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.
        simultaneous : bool, optional
            Whether to take the limits from :meth:`band`. By default they are from :meth:`interval`.

        Returns
        -------
        pandas.DataFrame
            One row for each curve and time, with the columns ``term``, ``time``, ``estimate``,
            ``lower`` and ``upper``.

        Raises
        ------
        InputError
            If a coefficient is not the logarithm of a ratio under the fit's link.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("I(y > 0) ~ x2", data, subject="id", time="t", family="binomial")
        >>> fit.ratios([0.25]).round(2)
                term  time  estimate  lower  upper
        0  Intercept  0.25      1.57   1.17   2.33
        1         x2  0.25      3.28   1.84   4.35
        """
        self._ratio_name()
        frame = self.band(t, level, se=se) if simultaneous else self.interval(t, level, se)
        return exponentiated(frame)

    @serial_blas
    def _test(self, names: Sequence[str], weights: Floats, null: str) -> HypothesisTest:
        choose("null", null, NULLS)
        return self._inference.test(weights, tuple(names), null)

    def _uncertainties(
        self, undersmoothed: bool, estimands: list[Estimand], se: ErrorKind
    ) -> list[Uncertainty]:
        found = self._inference.uncertainties(undersmoothed, self._cohort, estimands, se)
        if not self._family._has_skewed_means or estimands[0].derivative:
            return found
        units = self._cohort.units
        intercept = np.linalg.solve(units.mixing, units.intercept)
        are_means = (np.isclose(x.by_point() @ intercept, 1) for x in estimands)
        return [
            SkewedMeans.among(one, is_mean | self._meaning.is_mean)
            for one, is_mean in zip(found, are_means, strict=True)
        ]

    def _ratio_name(self) -> str:
        if not self._meaning.is_coefficient:
            raise InputError(
                "These curves are on the scale of the response. For a ratio of means use "
                "Means.ratio, and for odds or hazard ratios take means with scale='link'."
            )
        return self._family._ratio_name()

    def _drawn_times(self) -> pd.Index:
        cohort, count = self._cohort, self._inference.conventions.n_drawn_times
        times = np.linspace(*(cohort.shown_range or cohort.time_range), count)
        return cohort.timescale.decode(times)

    def _select(self, terms: str | Sequence[str]) -> tuple[list[str], Floats]:
        wanted = [choose("terms", name, self._names) for name in np.atleast_1d(terms).tolist()]
        return wanted, self._weights[[self._names.index(name) for name in wanted]]

    def _centre(self, undersmooth: str | bool) -> Estimate:
        if not isinstance(undersmooth, bool | np.bool_):
            choose("undersmooth", undersmooth, ("auto",))
        if undersmooth is True and self._fitted.search is None:
            raise InputError("undersmooth=True needs smoothing that was chosen from the data.")
        return self._fitted.centre if undersmooth else self._fitted.estimate

    @staticmethod
    def _asks_anything(query: Query) -> bool:
        return len(query.estimand.times) * len(query.estimand.weights) > 0

    def _explain_nan(self, estimate: Estimate, query: Query, table: Floats) -> None:
        undefined = np.isnan(table[:, query.answerable])
        if not undefined.any():
            return
        if estimate.lone_note and undefined.all():
            raise IdentificationError(estimate.lone_note)
        times, lacking = query.estimand.times, np.asarray(undefined.any(axis=0))
        warn(estimate.lone_note or self._cohort.undefined_at(times, lacking, "The result is"))

    def _wide(self, query: Query, table: Floats) -> pd.DataFrame:
        self._explain_nan(self._fitted.estimate, query, table)
        return pd.DataFrame(table.T, index=query.labels, columns=self._names, copy=False)

    def _long(
        self, centre: Estimate, query: Query, names: list[str], find: Callable[[], Floats]
    ) -> pd.DataFrame:
        """Limits about a refit are stretched, where they must be, to reach the fitted curve."""
        lower, upper = find() if self._asks_anything(query) else np.empty((2, 0))
        self._explain_nan(centre, query, query.spread_over_times(lower))
        n_times, fitted = len(query.labels), self._fitted.estimate.values(query.estimand)
        values = {
            "estimate": fitted,
            "lower": np.where(fitted < lower, fitted, lower),
            "upper": np.where(fitted > upper, fitted, upper),
        }
        terms = np.repeat(np.array(names, dtype=object), n_times)
        times = query.labels[np.tile(np.arange(n_times), len(names))]
        for name, column in values.items():
            in_units = query.in_caller_units(column).ravel()
            values[name] = self._meaning.shown(in_units, query.estimand.derivative)[0]
        return self._with_labels(pd.DataFrame({"term": terms, "time": times, **values}))

    def _with_labels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A long frame with any more columns that describe its curves."""
        return frame


def _check_band(kind: str, own: Collection[str]) -> None:
    owners = {name: cls for cls in METHODS.values() for name in cls()._conventions().bands}
    if choose("kind", kind, ("sup-t", "bonferroni", *owners)) in owners.keys() - set(own):
        raise InputError(f"kind={kind!r} needs vc.{owners[kind].__name__}. Use kind='sup-t'.")


def link_label(cohort: Cohort, family: Family) -> str:
    """What the linear predictor is."""
    name = cohort.response_name
    special = {"identity": name, "logit": f"log odds of {name}"}
    return special.get(family.link, f"{family.link} of mean {name}")


def exponentiated(frame: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(frame[name]) for name in ("estimate", "lower", "upper")}
    return frame.assign(**ratios)
