"""The result of a fit."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcfast._blas import serial_blas
from vcfast._cached import cached_property
from vcfast._errors import InputError, choose, is_real, listed, warn, whole_number
from vcfast._estimator import Fitted, Method, Probe
from vcfast._family import Family
from vcfast._gee.correlation import WorkingCorrelation
from vcfast._gee.surface import CovarianceSurface
from vcfast._inference import limits
from vcfast._inference.bands import Bonferroni
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._inference.spread import ErrorKind, Spread
from vcfast._input.cohort import Cohort
from vcfast._result.curves import Contrast, Curves, exponentiated
from vcfast._result.predict import Predictor
from vcfast._result.summary import Summary, summarize
from vcfast._result.variogram import variogram
from vcfast._spline.surface import MOST_KNOTS, estimate_surface
from vcfast._types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = ("curves", "cv", "residuals", "subjects", "influence", "variogram", "covariance")


class Fit(Curves):
    """A fitted model, made by :func:`fit` or :func:`fit_arrays`.

    Errors, scores and residuals are computed when first asked for. Columns may be read in place
    then; if one has been edited since the fit, that raises an error.
    """

    def __init__(
        self,
        cohort: Cohort,
        fitted: Fitted,
        family: Family,
        correlation: WorkingCorrelation | None,
        predictor: Predictor,
        model: str,
    ) -> None:
        terms = cohort.terms
        names = [terms.names[index] for index in terms.curves]
        super().__init__(cohort, fitted, family, names, np.eye(len(terms.names))[terms.curves])
        self._correlation = correlation
        self._predictor = predictor
        self._model = model

    @property
    def terms(self) -> list[str]:
        """The names of the curves."""
        return list(self._names)

    @property
    def smooths(self) -> list[str]:
        """The names of the ``smooth()`` terms."""
        return [self._cohort.terms.names[index] for index in self._cohort.terms.smooths]

    @property
    def n_rows(self) -> int:
        """How many rows were used."""
        return self._cohort.n_rows

    @property
    def n_subjects(self) -> int:
        """How many subjects those rows came from."""
        return self._cohort.n_subjects

    @property
    def n_dropped(self) -> int:
        """How many rows were dropped for a missing value."""
        return self._cohort.n_dropped

    @property
    def method(self) -> Method:
        """The method with its chosen values filled in, ready to pass back to :func:`fit`."""
        return deepcopy(self._fitted.method)

    @property
    def family(self) -> Family:
        """The family and its link."""
        return self._family

    @property
    def correlation(self) -> str | WorkingCorrelation:
        """``"independence"``, or the working correlation as fitted, ready to pass back."""
        return self._correlation or "independence"

    @property
    def selection(self) -> pd.DataFrame:
        """The candidates tried: a column a curve, and ``score``, NaN where none could be had.

        It is empty if no smoothing was chosen.
        """
        search = self._fitted.search
        return search.table() if search else pd.DataFrame(columns=[*self._names, "score"])

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve and smooth."""
        terms = self._cohort.terms
        names = pd.Index([terms.names[index] for index in terms.functions], name="term")
        return pd.Series(self._fitted.estimate.edf[terms.functions], index=names, name="edf")

    @property
    def notes(self) -> list[str]:
        """What the summary remarks on, such as a choice at the edge of its range."""
        names = [self._cohort.terms.names[index] for index in self._cohort.units.centred]
        centred = (
            f"{listed(names)} lay very far from zero, so the intercept's smoothing applies to "
            "the mean curve at the average covariate value."
        )
        return [*self._fitted.notes, centred] if names else list(self._fitted.notes)

    def test(self, term: str | Sequence[str], null: str = "zero") -> HypothesisTest:
        """Test that a curve is ``"zero"``, ``"constant"`` or ``"linear"``.

        The name of a factor, or a list of terms, tests all of those curves jointly. Constants
        can be tested against zero.
        """
        if isinstance(term, str) and term in self.smooths:
            return self.smooth(term).test(null=null)
        return self._test(*self._select(term), null)

    def contrast(self, weights: Mapping[str, float], name: str | None = None) -> Contrast:
        """A weighted sum of terms, such as the difference between two arms.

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
        for term, weight in weights.items():
            row[names.index(choose("term", term, [n for n in names if n not in self.smooths]))] = (
                weight
            )
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} "
            parts.append(f"{'-' if weight < 0 else '+'} {multiple}{term}")
        if not (row.any() and np.isfinite(row).all()):
            raise InputError("The weights of a contrast must be finite, and not all zero.")
        label = name or " ".join(parts).removeprefix("+ ")
        return Contrast(self._cohort, self._fitted, self._family, [label], row[None])

    def smooth(self, name: str) -> Contrast:
        """The function that ``smooth(z)`` added, named as the term or as ``"z"``.

        It averages zero over the rows. Its methods take values of z where a curve's take times.
        """
        name = choose("smooth", name if name in self.smooths else f"smooth({name})", self.smooths)
        names = self._cohort.terms.names
        index = names.index(name)
        weights = np.eye(len(names))[[index]]
        return Contrast(self._cohort.along(index), self._fitted, self._family, [name], weights)

    @serial_blas
    def constants(
        self, se: ErrorKind = None, *, level: float = 0.95, ratios: bool = False
    ) -> pd.DataFrame:
        """The ``const()`` terms: a frame of estimate, se, lower, upper and pvalue by term.

        With `ratios`, the estimate and its limits are exponentiated as in :meth:`ratios`, and
        there is no se.
        """
        if ratios:
            self._family._ratio_name()
            return exponentiated(self.constants(se, level=level).drop(columns="se"))
        cohort, estimate = self._cohort, self._fitted.estimate
        level, indices = limits.check_level(level), cohort.terms.constants
        probe = Probe(cohort.units.mixing[indices], cohort.middle_time)
        spread = Spread(estimate, cohort, probe, se)
        table = np.empty((5, len(indices)))
        if indices:
            values, offsets = estimate.values(probe), cohort.units.offset[indices]
            table[:2] = values + offsets, spread.standard_errors()
            table[2:4] = limits.pointwise(values, spread, level, textbook=False) + offsets
            table[4] = limits.t_pvalues(table[0], table[1], spread.degrees_of_freedom())
        names = pd.Index([cohort.terms.names[index] for index in indices], name="term")
        return pd.DataFrame(table.T, names, ["estimate", "se", "lower", "upper", "pvalue"])

    @serial_blas
    def cv_score(self, folds: int | None = None) -> float:
        """The weighted mean squared error in predicting subjects that the fit leaves out.

        It leaves out one subject at a time, exactly, unless a number of `folds` is given. Knots,
        penalties, weights and the working correlation are held as in the full fit. For other
        families than the Gaussian the error is the deviance, and leaving out one subject is one
        scoring step from the full fit.
        """
        if folds is not None:
            folds = whole_number("folds", folds, 2, self.n_subjects)
        return self._fitted.estimate.cv_score(None if folds == self.n_subjects else folds)

    @serial_blas
    def qic(self, scale: float | None = None) -> float:
        """Pan's quasi-likelihood information criterion, for spline fits. Lower is better.

        Compare only fits with the same rows, `weights` and `scale`. The default scale is 1 for
        binomial and Poisson fits with observation weights. For the others it is the fit's own
        dispersion, so give the largest model's to compare mean models.
        """
        if scale is not None and not (is_real(scale) and 0 < scale < np.inf):
            raise InputError(f"scale must be a positive number, not {scale!r}.")
        return self._fitted.estimate.qic(scale)

    def variogram(self, bins: int = 20) -> pd.DataFrame:
        """How Pearson residuals of one subject differ with the time between them.

        The frame has the mean ``lag`` of each bin, its ``pairs``, and their ``semivariance`` as
        a share of the variance, which is one less the correlation.
        """
        bins = whole_number("bins", bins, 1, 10_000)
        self._cohort.memory("Fit.variogram")
        return variogram(self._fitted.estimate.pearson_rows().batch, bins)

    @serial_blas
    def covariance(
        self, knots: int | str | None = None, project: bool = False
    ) -> CovarianceSurface:
        """How the errors of one subject covary over time, from the Pearson residuals.

        Parameters
        ----------
        knots : int or "cv", optional
            Evenly spaced interior knots on each axis of a cubic surface. By default five, or
            fewer if times are few. ``"cv"`` chooses up to ten, by five folds of subjects.
        project : bool
            Make it positive semidefinite, which the least-squares surface seldom is.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(300).data
        >>> fit = vc.fit("y ~ x1 + x2 + x3", data, subject="id", time="t")
        >>> surface = fit.covariance(project=True)
        >>> fit.se([0.5], kind=surface).shape
        (1, 4)
        >>> better = vc.fit("y ~ x1 + x2 + x3", data, subject="id", time="t", correlation=surface)
        """
        if isinstance(knots, str):
            choose("knots", knots, ("cv",))
        elif knots is not None:
            whole_number("knots", knots, 0, MOST_KNOTS)
        self._cohort.verify()
        surface = estimate_surface(self._fitted.estimate.pearson_rows(), knots)
        return CovarianceSurface._of(surface.project() if project else surface, self._cohort)

    def variance_components(self) -> pd.DataFrame:
        """What a step spline's ``"plugin"`` errors rest on, for each of a few pilot bins.

        The rows are labelled by the time at which the bin starts. There is a column for the
        variance of each term's coefficient between subjects, and a last one for the noise.
        """
        plugin, units = getattr(self._fitted.estimate, "plugin", None), self._cohort.units
        if plugin is None:
            raise InputError("Variance components need vc.StepSpline. See Fit.covariance.")
        scales = np.r_[units.covariate_scales, 1] / units.response_scale
        starts = self._cohort.timescale.decode(plugin.pilot.knots[:-1])
        return pd.DataFrame(plugin.components * scales**2, starts, [*self._names, "noise"])

    @property
    def residuals(self) -> pd.Series:
        """The response less the fit, in the caller's rows. Rows that were not used hold NaN."""
        return self._cohort.store.memory("Fit.residuals").aligned(
            self._residuals.copy(), "residual"
        )

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, offset included, in the same rows as :attr:`residuals`."""
        memory = self._cohort.memory("Fit.fitted")
        return memory.aligned(memory.batch.observed - self._residuals, "fitted")

    @cached_property
    def _residuals(self) -> Floats:
        cohort = self._cohort
        residuals = self._fitted.estimate.residuals() / cohort.units.response_scale
        if np.isnan(residuals).any():
            warn(cohort.undefined_at(cohort.times, np.isnan(residuals), "The fit is"))
        return residuals

    @serial_blas
    def predict(
        self,
        data: Any,
        *,
        scale: str = "response",
        time: Any = None,
        offset: Any = None,
        extrapolate: bool = False,
    ) -> pd.Series:
        """The mean response for new rows. A row with a missing value gives NaN.

        Parameters
        ----------
        data : table
            The covariates. After :func:`fit_arrays` it may also be a matrix like ``X``.
        scale : {"response", "link"}
            The mean, or the linear predictor.
        time, offset : column name or array, optional
            By default the columns that the fit used.
        extrapolate : bool
            As in :meth:`coef`.
        """
        choose("scale", scale, ("response", "link"))
        linear = self._predictor.predict(
            self._cohort, self._fitted.estimate, data, time, offset, extrapolate
        )
        means = self._family._means(linear.to_numpy()) if scale == "response" else linear
        return pd.Series(means, index=linear.index, name="predicted")

    @serial_blas
    def influence(self) -> pd.DataFrame:
        """Each subject's ``rows``, ``leverage`` and ``cooks_distance``.

        Leverages add up to the effective degrees of freedom. The distance is NaN, with a
        warning, for a subject that alone determines part of the fit.
        """
        cohort = self._cohort
        cohort.store.memory("Fit.influence")
        leverages, distances = self._fitted.estimate.leverages_and_distances()
        if np.isnan(distances).any():
            warn(
                f"Cook's distance is undefined for {listed(cohort.subjects[np.isnan(distances)])}: "
                "the fit cannot be made without each of these subjects."
            )
        columns = {
            "rows": cohort.batch.visits,
            "leverage": leverages,
            "cooks_distance": distances,
        }
        return pd.DataFrame(columns, index=cohort.subjects)

    def summary(self) -> Summary:
        """A report of the fit and its tests. It is a string, and shows as HTML in a notebook."""
        return summarize(
            self, self._model, self._cohort, self._fitted, self._family, self._correlation
        )

    def plot(
        self,
        kind: str = "curves",
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.95,
        se: ErrorKind = None,
        band: str | Bonferroni | None = None,
        ratios: bool = False,
    ) -> "Figure":
        """Draw the fit with Matplotlib.

        Parameters
        ----------
        kind : {"curves", "cv", "residuals", "subjects", "influence", "variogram", "covariance"}
            A panel a curve or smooth, with its interval and band; the cross-validation score
            along each one's smoothing; Pearson residuals; the same as a line for each subject;
            each subject's leverage and Cook's distance; the :meth:`variogram`; or the
            :meth:`covariance`, which is `se` if that is a surface.
        terms, level, se
            For ``"curves"``, as in :meth:`band`.
        band : str or Bonferroni, optional
            The kind of band. By default ``"sup-t"``, or a step spline's ``"extreme-value"``.
        ratios : bool
            Draw the curves as :meth:`ratios`, on a logarithmic axis.
        """
        choose("kind", kind, PLOTS)
        from vcfast._result import diagnostic_plots, plot

        cohort, search = self._cohort, self._fitted.search
        if kind == "curves":
            band = band or ("extreme-value" if self._fitted.bins else "sup-t")
            se = se or ("plugin" if band == "extreme-value" else None)
            ratio = self._family._ratio_name() if ratios else None
            return plot.curves(self._panels(terms, level, se, band), level, ratio)
        if kind in {"residuals", "subjects"}:
            batch = cohort.memory("A plot of residuals").batch
            errors = (
                self._fitted.estimate.pearson_rows().batch.response / cohort.units.response_scale
            )
            if kind == "subjects":
                distances = self.influence()["cooks_distance"]
                return diagnostic_plots.subjects(cohort.timescale, batch, errors, distances)
            known, fitted = ~np.isnan(errors), batch.observed - self._residuals
            return diagnostic_plots.residuals(
                cohort.timescale, batch.times[known], fitted[known], errors[known]
            )
        if kind == "influence":
            return diagnostic_plots.influence(self.influence())
        if kind == "variogram":
            working = self._correlation._for_rows(cohort) if self._correlation else None
            return diagnostic_plots.variogram(self.variogram(), working, cohort.timescale)
        if kind == "covariance":
            surface = se if isinstance(se, CovarianceSurface) else self.covariance()
            return diagnostic_plots.covariance(surface, cohort.timescale.name)
        if search is None:
            raise InputError("This fit chose no smoothing, so it has no cross-validation curve.")
        return diagnostic_plots.profiles(search.profiles())

    def _panels(
        self, terms: str | Sequence[str] | None, level: float, se: ErrorKind, kind: str | Bonferroni
    ) -> list[tuple[str, pd.DataFrame, pd.DataFrame]]:
        """The name of the axis, the interval and the band of each curve and smooth to draw."""
        wanted = [*self._names, *self.smooths] if terms is None else np.atleast_1d(terms).tolist()
        in_time = [name for name in wanted if name not in self.smooths]
        groups: list[Curves] = [self.smooth(name) for name in wanted if name in self.smooths]
        if in_time:
            groups.insert(
                0, Curves(self._cohort, self._fitted, self._family, *self._select(in_time))
            )
        panels = []
        for group in groups:
            times = group._drawn_times()
            interval, band = group.interval(times, level, se), group.band(times, level, kind, se)
            for name in group._names:
                own = band["term"] == name
                panels.append((group._cohort.timescale.name, interval[own], band[own]))
        return panels

    def _select(self, terms: str | Sequence[str]) -> tuple[list[str], Floats]:
        model = self._cohort.terms
        wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else terms
        indices = list(dict.fromkeys(index for name in wanted for index in model.find(name)))
        if not indices:
            raise InputError("Name at least one term.")
        if any(model.smooth[index] for index in indices):
            raise InputError("A smooth() term is not a function of time. Ask Fit.smooth for it.")
        return [model.names[index] for index in indices], np.eye(len(model.names))[indices]

    def __repr__(self) -> str:
        return f"<Fit {self._model}: {self.n_rows:,} rows of {self.n_subjects:,} subjects>"
