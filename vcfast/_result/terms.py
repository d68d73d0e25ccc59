"""What can be asked of a model's terms, whether it is one fit or several pooled."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Estimand, Estimate, Fitted
from vcfast._families.base import Family
from vcfast._inference import limits
from vcfast._inference.bands import Bonferroni
from vcfast._inference.engine import Inference
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._means.levels import Request
from vcfast._result.contrast import Contrast
from vcfast._result.curves import Meaning, exponentiated, link_label
from vcfast._result.drawn import DrawnCurves, Panel
from vcfast._result.means import Means
from vcfast._result.over_time import SummarisedCurves
from vcfast._result.predict import predictions
from vcfast._saved.document import Contents
from vcfast._support.blas import serial_blas
from vcfast._support.errors import InputError, choose, is_real, listed, warn
from vcfast._support.types import Floats


class TermResults(SummarisedCurves):
    _inference: Inference

    def __init__(
        self,
        cohort: Cohort,
        fitted: Fitted[Estimate],
        inference: Inference,
        members: Sequence[Contents],
    ) -> None:
        self._members, family = members, members[0].family
        if len(members) > 1:
            family = family._pooled([member.family for member in members])
        terms = cohort.terms
        names = [terms.names[index] for index in terms.curves]
        weights = np.eye(len(terms.names))[terms.curves]
        meaning = Meaning(link_label(cohort, family), members[0].cohort)
        super().__init__(cohort, fitted, family, inference, names, weights, meaning)

    @property
    def terms(self) -> list[str]:
        """The names of the curves, without the ``const()`` and ``smooth()`` terms."""
        return list(self._names)

    @property
    def smooths(self) -> list[str]:
        """The names of the ``smooth()`` terms."""
        return [self._cohort.terms.names[index] for index in self._cohort.terms.smooths]

    @property
    def n_rows(self) -> int:
        """The number of rows that were fitted."""
        return self._cohort.n_rows

    @property
    def n_subjects(self) -> int:
        """The number of subjects that were fitted."""
        return self._cohort.by_subject.n_subjects

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters that were fitted, or None without ``cluster``."""
        return self._cohort.n_subjects if self._cohort.clustering else None

    @property
    def n_dropped(self) -> int:
        """The number of rows that were dropped for a missing value."""
        return self._cohort.n_dropped

    @property
    def family(self) -> Family:
        """The family of the response, with its link."""
        return self._family

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve and ``smooth()`` term, as a Series."""
        terms = self._cohort.terms
        names = pd.Index([terms.names[index] for index in terms.functions], name="term")
        return pd.Series(self._fitted.estimate.edf[terms.functions], index=names, name="edf")

    def test(self, term: str | Sequence[str], null: str = "zero") -> HypothesisTest:
        """Test the null hypothesis that a curve is zero, constant or linear.

        The test is a score test that allows for any correlation within a subject. It looks at six
        slowly varying shapes, so it can miss a rapid departure that :meth:`band` would show. A step
        spline's test instead inverts its extreme-value band, unless the term rests on about ten
        subjects or fewer.

        Parameters
        ----------
        term : str or sequence of str
            The term to test. The name of a factor, or a list of terms, tests all those curves
            jointly. A ``smooth()`` term can be tested on its own, and a ``const()`` term can be
            tested against zero.
        null : {"zero", "constant", "linear"}, optional
            The null hypothesis, by default ``"zero"``.

        Returns
        -------
        HypothesisTest
            The statistic, its degrees of freedom and the p-value.

        Raises
        ------
        IdentificationError
            If the covariate depends on time alone, one subject alone determines the term, or the
            fit is perfect.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2 + x3", data, subject="id", time="t")
        >>> fit.test("x3").pvalue < 0.05
        True
        >>> fit.test("x3", null="constant").pvalue < 0.05
        False
        """
        if isinstance(term, str) and term in self.smooths:
            return self.smooth(term).test(null=null)
        model = self._cohort.terms
        if isinstance(term, str) and term in (model.sources[index] for index in model.smooths):
            levels = model.find(term)
            return self._test(
                [model.names[k] for k in levels], np.eye(len(model.names))[levels], null
            )
        return self._test(*self._select(term), null)

    def curve(self, term: str) -> Contrast:
        """Return one term's curve.

        Parameters
        ----------
        term : str
            One of the :attr:`terms`, a factor with two levels, or a ``smooth()`` term.

        Returns
        -------
        Contrast
            The curve, with its own estimates, limits, tests and summaries.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(100).data, subject="id", time="t")
        >>> fit.curve("x2")
        <Contrast x2>
        """
        if isinstance(term, str) and term in self.smooths:
            return self.smooth(term)
        names, weights = self._select([term])
        if len(names) > 1:
            raise InputError(f"{term!r} has several curves. Name one of {listed(names)}.")
        return self._one_curve(self._cohort, names[0], weights[0])

    @serial_blas
    def means(
        self,
        by: str | Sequence[str] | None = None,
        at: Any = None,
        scale: str = "response",
        *,
        data: Any = None,
        subject: Any = None,
    ) -> Means:
        """Estimate the mean response over time, for each level of some covariates.

        A level's mean is what the model predicts if everyone had that level, averaged over the
        other covariates and any offset in the fitted rows. Each subject counts once, times any
        ``sample_weight``. The standard errors include the sampling of those covariates.

        Parameters
        ----------
        by : str or sequence of str, optional
            The columns whose levels get a curve each: factors, or numbers with at most 20 values.
            By default there is one curve.
        at : dict or table, optional
            Values at which to fix columns, such as ``{"age": 50}``. A list of values gives a curve
            for each. The offset may be fixed too, by its column's name or else as ``"offset"``. A
            table is taken as `data`.
        scale : {"response", "link"}, optional
            Whether to average the means (the default) or the linear predictors.
        data : table, optional
            Rows to average over, in place of the fitted ones. A loaded fit needs them, unless `by`
            and `at` fix every covariate. With a column of subjects they count as a sample, as the
            fitted rows do. Without one, each row counts once and adds no variance.
        subject : column name or array_like, optional
            The subjects of `data`, by default the column that the fit used, if it is there.

        Returns
        -------
        Means
            The curves, with methods for their limits, comparisons, summaries and plot.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 * x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.means("x1")
        <Means of y by x1: 2 curves>
        >>> fit.means("x1", at={"x2": [-1, 1]}).levels
        ['x1=0, x2=-1', 'x1=0, x2=1', 'x1=1, x2=-1', 'x1=1, x2=1']
        """
        choose("scale", scale, ("response", "link"))
        request = Request.of(self._members[0], by, at, data, subject)
        return Means(self._members, self._inference, request, scale)

    @serial_blas
    def predict(
        self,
        data: Any,
        level: float | None = None,
        *,
        se: ErrorKind = None,
        scale: str = "response",
        time: Any = None,
        offset: Any = None,
        extrapolate: bool = False,
    ) -> Any:
        """Predict the mean response of new rows.

        Parameters
        ----------
        data : table
            The covariates of the new rows. After :func:`fit_arrays` it may also be a matrix like
            ``X``.
        level : float, optional
            The level of confidence limits for each mean. By default there are none.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error for those limits, by default the jackknife.
        scale : {"response", "link"}, optional
            Whether to return the mean (the default) or the linear predictor.
        time, offset : column name or array_like, optional
            The times and the offsets of the new rows, by default the columns that the fit used. If
            the fit was given either as an array, it must be given here too.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The predictions, aligned with the rows of `data`. With a `level` they are the column
            ``estimate`` of a frame that also has ``se``, ``lower`` and ``upper``. These limits are
            for the mean, not for a new measurement. A row with a missing value gives NaN.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.predict({"t": [0.25, 0.75], "x1": [1, 1], "x2": [0, 2]}).round(1).tolist()
        [0.2, -1.2]
        >>> fit.predict(data, level=0.95).columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
        """
        choose("scale", scale, ("response", "link"))
        level = None if level is None else limits.check_level(level)
        if level is None and se is not None:
            raise InputError("se= applies to confidence limits, so give level= too.")
        roles = data, time, offset
        return predictions(self._members, roles, scale == "response", extrapolate, level, se)

    def contrast(self, weights: Mapping[str, float], name: str | None = None) -> Contrast:
        """Form a weighted sum of terms, such as the difference between two arms.

        Parameters
        ----------
        weights : mapping of str to float
            The weight of each curve or ``const()`` term in the sum. The weights must be finite, and
            not all zero.
        name : str, optional
            The label of the result. By default the sum is written out.

        Returns
        -------
        Contrast
            The sum as a curve, with methods for its estimates, confidence limits and tests.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(100).data, subject="id", time="t")
        >>> fit.contrast({"x1": 1, "x2": -1}).coef([0.5]).columns.tolist()
        ['x1 - x2']
        """
        if not (isinstance(weights, Mapping) and all(map(is_real, weights.values()))):
            raise InputError("A contrast is a dict of numbers by term, such as {'a': 1, 'b': -1}.")
        names = self._cohort.terms.names
        row, parts = np.zeros(len(names)), []
        summable = [term for term in names if term not in self.smooths]
        for term, weight in weights.items():
            row[names.index(choose("term", term, summable))] = weight
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} "
            parts.append(f"{'-' if weight < 0 else '+'} {multiple}{term}")
        if not (row.any() and np.isfinite(row).all()):
            raise InputError("The weights of a contrast must be finite, and not all zero.")
        return self._one_curve(self._cohort, name or " ".join(parts).removeprefix("+ "), row)

    def smooth(self, name: str) -> Contrast:
        """Return the function that a ``smooth(z)`` term added to the model.

        The function averages zero over the rows. So does that of ``smooth(z, by=x)``, over the rows
        where x is not zero, unless no other term gives x a coefficient.

        Parameters
        ----------
        name : str
            The term, written as ``"smooth(z)"`` or as ``"z"``. Those of a factor's levels have
            names such as ``"smooth(z, by=arm)[drug]"``, as :attr:`smooths` lists them.

        Returns
        -------
        Contrast
            The function. Its methods take values of z where those of a curve take times.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + smooth(x3)", data, subject="id", time="t")
        >>> fit.smooth("x3").coef([-1, 1]).round(1)
              smooth(x3)
        time
        -1.0        -0.4
         1.0         0.4
        """
        alike = [own for own in self.smooths if own.startswith(f"smooth({name}, by=")]
        if name not in self.smooths:
            name = (
                alike[0]
                if len(alike) == 1 and f"smooth({name})" not in self.smooths
                else f"smooth({name})"
            )
        name = choose("smooth", name, self.smooths)
        names = self._cohort.terms.names
        index = names.index(name)
        return self._one_curve(self._cohort.along(index), name, np.eye(len(names))[index])

    def _one_curve(self, axis: Cohort, name: str, weights: Floats) -> Contrast:
        term = int(np.argmax(weights != 0))
        meaning = self._meaning._replace(rows=self._meaning.rows.along(term))
        fitted, family = self._fitted, self._family
        return Contrast(axis, fitted, family, self._inference, [name], weights[None], meaning)

    @serial_blas
    def constants(
        self, se: ErrorKind = None, *, level: float = 0.95, ratios: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients that are constant in time, which are the ``const()`` terms.

        Parameters
        ----------
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, by default the jackknife. :meth:`se` lists the kinds.
        level : float, optional
            The confidence level, 0.95 by default.
        ratios : bool, optional
            Whether to exponentiate the estimates and their limits, as :meth:`ratios` does. The
            column ``se`` is then left out. The default is False.

        Returns
        -------
        pandas.DataFrame
            One row per term, with the columns ``estimate``, ``se``, ``lower``, ``upper`` and
            ``pvalue``. The p-value is for the null hypothesis that the coefficient is zero.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> vc.fit("y ~ x1 + x2 + const(x3)", data, subject="id", time="t").constants().round(2)
              estimate    se  lower  upper  pvalue
        term
        x3        0.41  0.05   0.31   0.51     0.0
        """
        if ratios:
            self._family._ratio_name()
        table = self._constants(se, level)
        if table["se"].isna().any() and self._fitted.estimate.lone_note:
            warn(self._fitted.estimate.lone_note)
        return exponentiated(table.drop(columns="se")) if ratios else table

    @serial_blas
    def _constants(self, se: ErrorKind, level: float = 0.95) -> pd.DataFrame:
        cohort, estimate = self._cohort, self._fitted.estimate
        level, indices = limits.check_level(level), cohort.terms.constants
        estimand = Estimand(cohort.units.mixing[indices], cohort.middle_time)
        uncertainty = self._inference.uncertainty(False, cohort, estimand, se)
        table = np.empty((5, len(indices)))
        if indices:
            values, offsets = estimate.values(estimand), cohort.units.offset[indices]
            table[:2] = values + offsets, uncertainty.standard_errors()
            table[2:4] = limits.pointwise(values, uncertainty, level, textbook=False) + offsets
            table[4] = limits.t_pvalues(table[0], table[1], uncertainty.degrees_of_freedom())
            each = np.eye(len(cohort.terms.names))[indices, None]
            table[4, [self._inference.obstacle(weights) is not None for weights in each]] = np.nan
        names = pd.Index([cohort.terms.names[index] for index in indices], name="term")
        return pd.DataFrame(table.T, names, ["estimate", "se", "lower", "upper", "pvalue"])

    def _term_panels(
        self,
        terms: str | Sequence[str] | None,
        level: float,
        se: ErrorKind,
        band: str | Bonferroni | None,
        ratios: bool,
    ) -> list[Panel]:
        """For each curve and smooth to draw."""
        wanted = [*self._names, *self.smooths] if terms is None else np.atleast_1d(terms).tolist()
        model = self._cohort.terms
        sources = {model.sources[index] for index in model.smooths}
        wanted = [
            own for name in wanted
            for own in ([model.names[k] for k in model.find(name)] if name in sources else [name])
        ]  # fmt: skip
        in_time = [name for name in wanted if name not in self.smooths]
        groups: list[DrawnCurves] = [self.smooth(name) for name in wanted if name in self.smooths]
        if in_time:
            parts = self._cohort, self._fitted, self._family, self._inference
            groups.insert(0, DrawnCurves(*parts, *self._select(in_time), self._meaning))
        return [panel for group in groups for panel in group._panels(level, se, band, ratios)]

    def _select(self, terms: str | Sequence[str]) -> tuple[list[str], Floats]:
        model = self._cohort.terms
        wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else terms
        indices = list(dict.fromkeys(index for name in wanted for index in model.find(name)))
        if not indices:
            raise InputError("Name at least one term.")
        if any(model.smooth[index] for index in indices):
            raise InputError("A smooth() term is not a function of time. Ask Fit.smooth for it.")
        return [model.names[index] for index in indices], np.eye(len(model.names))[indices]
