"""The result of a fit."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcfast._data.store import ABSENT
from vcfast._estimators.contract import (
    CROSS_VALIDATION,
    HasProfiles,
    HasQic,
    HasVarianceComponents,
    Method,
)
from vcfast._estimators.estimate import RowEstimate, with_rows
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.gee.surface import CovarianceSurface
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.surface import MOST_KNOTS, estimate_surface
from vcfast._estimators.state.tables import Document
from vcfast._inference.bands import Bonferroni
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.limits import check_level
from vcfast._result.partial_residuals import PartialResiduals
from vcfast._result.query import answerable_times
from vcfast._result.subject_curves import SubjectCurves, has_subject_curves
from vcfast._result.summary import (
    Summary,
    describe_data,
    describe_smoothing,
    describe_units,
    report,
)
from vcfast._result.terms import TermResults
from vcfast._result.variogram import variogram
from vcfast._saved.archive import MALFORMED, NewerFormat, read_archive, write_archive
from vcfast._saved.document import Contents, fit_document, read_contents
from vcfast._support.blas import serial_blas
from vcfast._support.cached import cached_property
from vcfast._support.errors import (
    IdentificationError,
    InputError,
    choose,
    is_real,
    listed,
    warn,
    whole_number,
)
from vcfast._support.limits import MAX_SAVED_TIMES, check_limit
from vcfast._support.types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = ("curves", "cv", "residuals", "subjects", "influence", "variogram", "covariance")


class Fit(TermResults):
    """A fitted model, as returned by :func:`fit`, :func:`fit_arrays` or :func:`load`.

    Standard errors, cross-validation scores and residuals are computed when you first ask for them.
    The fit may then read your columns in place, and raises :class:`InputError` if one of them has
    been edited in the meantime.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
    >>> fit
    <Fit y ~ x1 + x2: 2,070 rows of 200 subjects>
    >>> fit.coef([0.25]).round(1)
          Intercept   x1   x2
    time
    0.25        0.6 -0.4  1.0
    """

    def __init__(self, contents: Contents, document: Document | None = None) -> None:
        super().__init__(contents.cohort, contents.fitted, contents.inference, [contents])
        self._contents = contents
        self._correlation = contents.correlation
        self._model = contents.model
        self._document = document  # that it was loaded from

    @property
    def _rows(self) -> RowEstimate:
        return with_rows(self._fitted.estimate)

    @property
    def method(self) -> Method:
        """The method with its chosen smoothing filled in, which can be passed to another fit."""
        return deepcopy(self._fitted.method)

    @property
    def correlation(self) -> str | WorkingCorrelation:
        """The working correlation as fitted, which can be passed to another fit.

        It is the string ``"independence"``, or an object such as :class:`Exchangeable`.
        """
        return self._correlation or "independence"

    @property
    def selection(self) -> pd.DataFrame:
        """The candidates that the search tried, as a DataFrame with one row for each.

        A column for each curve holds its smoothing, or one column holds the window that local
        polynomials share. The column ``score`` is NaN where a candidate could not be scored. The
        frame is empty if no smoothing was chosen. Under REML each curve's penalty is varied in
        turn, and the score is twice the fall of the log likelihood from its maximum.
        """
        search = self._fitted.search
        return search.table() if search else pd.DataFrame(columns=[*self._names, "score"])

    @property
    def notes(self) -> list[str]:
        """The remarks in the summary, such as that a choice lay at the edge of its range."""
        names = [self._cohort.terms.names[index] for index in self._cohort.units.centred]
        centred = (
            f"{listed(names)} lay very far from zero, so the intercept's smoothing applies to "
            "the mean curve at the average covariate value."
        )
        notes = [*self._fitted.notes, *self._contents.inference.facts.time_only.values()]
        return [*notes, centred] if names else notes

    @serial_blas
    def cv_score(self, folds: int | None = None) -> float:
        """Compute the cross-validation score, by predicting subjects that are left out.

        The score is the weighted mean of the squared prediction residuals or, for a non-Gaussian
        family, of the deviance. The knots, penalties, weights and working correlation are held as
        in the full fit.

        Parameters
        ----------
        folds : int, optional
            The number of folds of whole subjects. By default each subject is left out in turn. That
            is exact for the Gaussian family, and for the others takes one scoring step from the
            full fit.

        Returns
        -------
        float
            The score. Lower is better.

        Raises
        ------
        IdentificationError
            If the model cannot be fitted without one of the subjects or folds.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> round(fit.cv_score(), 2)
        1.93
        """
        if folds is not None:
            folds = whole_number("folds", folds, 2, self._cohort.n_subjects)
        if folds in (None, self._cohort.n_subjects):
            return self._contents.fitted.estimate.cv_score()
        return with_rows(self._fitted.estimate, "A score over folds").cv_score(folds)

    @serial_blas
    def qic(self, scale: float | None = None) -> float:
        """Compute Pan's quasi-likelihood information criterion (QIC) for a spline fit.

        Compare only fits that have the same rows, ``weights`` and `scale`.

        Parameters
        ----------
        scale : float, optional
            The dispersion by which the criterion is divided. The default is 1 for binomial and
            Poisson fits with observation weights. For other fits it is the fit's own dispersion, so
            to compare models for the mean, give each the dispersion of the largest.

        Returns
        -------
        float
            The criterion. Lower is better.

        Raises
        ------
        InputError
            If the fit is a local polynomial, or was loaded from a file.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> small = vc.fit("I(y > 0) ~ x1", data, subject="id", time="t", family="binomial")
        >>> large = vc.fit("I(y > 0) ~ x1 + x2", data, subject="id", time="t", family="binomial")
        >>> large.qic(scale=1) < small.qic(scale=1)
        True
        """
        if scale is not None and not (is_real(scale) and 0 < scale < np.inf):
            raise InputError(f"scale must be a positive number, not {scale!r}.")
        if not isinstance(estimate := self._rows, HasQic):
            raise InputError("QIC compares spline fits. Compare local fits by their cv_score().")
        return estimate.qic(scale)

    def variogram(self, bins: int = 20) -> pd.DataFrame:
        """Compute the sample variogram of the Pearson residuals within subjects.

        It shows how two residuals of a subject differ with the time between them, which helps in
        choosing a working correlation.

        Parameters
        ----------
        bins : int, optional
            The number of equally wide bins of that time lag, 20 by default.

        Returns
        -------
        pandas.DataFrame
            One row for each bin that is not empty. ``lag`` is its mean lag, and ``pairs`` its
            number of pairs of rows. ``semivariance`` is half their mean squared difference as a
            share of the variance, which estimates one minus the correlation.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.variogram(bins=3).round(2)
            lag  semivariance  pairs
        0  0.15          0.58   5904
        1  0.48          0.75   3562
        2  0.77          0.71   1269
        """
        bins = whole_number("bins", bins, 1, 10_000)
        self._cohort.memory("Fit.variogram")
        return variogram(self._rows.pearson_rows().in_real_time.batch, bins)

    @serial_blas
    def covariance(
        self, knots: int | str | None = None, project: bool = False
    ) -> CovarianceSurface:
        """Estimate the covariance of a subject's Pearson residuals as a function of two times.

        Parameters
        ----------
        knots : int or "cv", optional
            The number of evenly spaced interior knots on each axis of a cubic spline surface, at
            most 20. The default is five, or fewer if there are few distinct times. ``"cv"`` chooses
            up to ten, by five folds of subjects.
        project : bool, optional
            Whether to make the surface positive semidefinite, which the least-squares estimate
            seldom is. The default is False.

        Returns
        -------
        CovarianceSurface
            The surface, which can serve as a kind of standard error or as a working correlation.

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
        surface = estimate_surface(residuals := self._rows.pearson_rows(), knots)
        return CovarianceSurface._of(surface.project() if project else surface, residuals)

    def variance_components(self) -> pd.DataFrame:
        """Return the variances between subjects and of the noise, over time.

        A Gaussian mixed model has them, and so does a step spline, whose ``"plugin"`` standard
        errors rest on them.

        Returns
        -------
        pandas.DataFrame
            The last column, ``noise``, holds the variance of the measurement noise. For a mixed
            model the rows are the default times, and the column ``subject`` holds the variance of
            the subjects' curves. For a step spline the rows are a few wide pilot bins, labelled by
            their starts, and a column for each term holds the variance of its coefficient.

        Raises
        ------
        InputError
            If the fit is neither of those.

        Examples
        --------
        >>> import vcfast as vc
        >>> study = vc.datasets.gu_wang_haerdle_yang_2014(200)
        >>> fit = vc.fit(study.formula, study.data, subject="id", time="t", method=vc.StepSpline())
        >>> fit.variance_components().columns.tolist()
        ['x1', 'x2', 'noise']
        """
        estimate, units = self._fitted.estimate, self._cohort.units
        if isinstance(self._correlation, Mixed):
            times = self._cohort.timescale.encode(self._drawn_times())
            return SubjectCurves(self._contents, "Fit.variance_components").variances(times)
        if not isinstance(estimate, HasVarianceComponents):
            raise InputError(
                "Variance components need vc.StepSpline or correlation='mixed'. See Fit.covariance."
            )
        scales = np.r_[units.covariate_scales, 1] / units.response_scale
        starts, components = estimate.variance_components()
        return pd.DataFrame(
            components * scales**2, self._cohort.timescale.decode(starts), [*self._names, "noise"]
        )

    @property
    def residuals(self) -> pd.Series:
        """The response minus the fitted mean, as a Series aligned with the rows of the data.

        Rows that were not fitted hold NaN.
        """
        return self._cohort.store.memory("Fit.residuals").aligned(
            self._residuals.copy(), "residual"
        )

    @property
    def fitted(self) -> pd.Series:
        """The fitted means, which include any offset, as a Series like :attr:`residuals`."""
        memory = self._cohort.memory("Fit.fitted")
        return memory.aligned(memory.batch.observed - self._residuals, "fitted")

    @cached_property
    def _residuals(self) -> Floats:
        cohort = self._cohort
        residuals = self._rows.residuals() / cohort.units.response_scale
        if np.isnan(residuals).any():
            warn(cohort.undefined_at(cohort.times, np.isnan(residuals), "The fit is"))
        return residuals

    @serial_blas
    def forecast(
        self,
        new: Any,
        history: Any = None,
        level: float = 0.95,
        noise: bool = True,
        *,
        subject: Any = None,
        time: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Forecast single subjects' responses from their other visits.

        A forecast is the mean curve plus the best linear prediction of the subject's own random
        curve. It needs a Gaussian fit with ``correlation="mixed"``. Beyond the fitted range of
        times, all curves continue along their tangents.

        Parameters
        ----------
        new : table
            The subject, time and covariates of each row to forecast. A subject need not have been
            in the fit. One without a history gets the mean curve, with wider limits.
        history : table, optional
            Earlier visits, with the response too. By default they are the rows that were fitted,
            which a loaded fit does not have. Incomplete rows are passed over.
        level : float, optional
            The probability with which each pair of limits holds, 0.95 by default.
        noise : bool, optional
            Whether the limits are for a new measurement (the default), or for the subject's
            underlying curve. Both allow for the uncertainty of the mean curves.
        subject, time, offset : column name, optional
            The columns of both tables that have these roles, by default those that the fit used.
            If the fit was given one as an array, it must be named here.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``lower`` and ``upper``, with the index of `new`. A row with
            a missing value gives NaN.

        Raises
        ------
        InputError
            If the fit is not a Gaussian mixed model.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> last = data.groupby("id").tail(1)
        >>> earlier = data.drop(last.index)
        >>> fit = vc.fit("y ~ x1 + x2 + x3", earlier, subject="id", time="t", correlation="mixed")
        >>> limits = fit.forecast(last)
        >>> bool(last["y"].between(limits["lower"], limits["upper"]).mean() > 0.9)
        True
        """
        if not isinstance(noise, bool | np.bool_):
            raise InputError(f"noise must be True or False, not {noise!r}.")
        roles = {"subject": subject, "time": time, "offset": offset}
        curves = SubjectCurves(self._contents, "A forecast")
        return curves.forecast(new, history, check_level(level), bool(noise), roles)

    @serial_blas
    def influence(self) -> pd.DataFrame:
        """Measure each subject's influence on the fit, or each cluster's if there are clusters.

        Returns
        -------
        pandas.DataFrame
            One row per subject, with its number of ``rows``, its ``leverage`` and its
            ``cooks_distance``. The leverages add up to the effective degrees of freedom. Cook's
            distance measures how far the fitted values move when the subject is left out. It is
            NaN, with a warning, for a subject that alone determines part of the fit.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.influence().nlargest(2, "cooks_distance").round(2)
             rows  leverage  cooks_distance
        id
        117     7      0.09            0.06
        160    14      0.08            0.04
        """
        cohort = self._cohort
        cohort.store.memory("Fit.influence")
        leverages, distances = self._rows.leverages_and_distances()
        if np.isnan(distances).any():
            warn(
                f"Cook's distance is undefined for {listed(cohort.subjects[np.isnan(distances)])}: "
                f"the fit cannot be made without each of these {cohort.unit}s."
            )
        columns = {
            "rows": cohort.batch.visits,
            "leverage": leverages,
            "cooks_distance": distances,
        }
        return pd.DataFrame(columns, index=cohort.subjects)

    @serial_blas
    def summary(self) -> Summary:
        """Report the model, the data, the smoothing, and the tests of each term.

        Returns
        -------
        str
            The report. In a notebook it is displayed as HTML tables.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> print(fit.summary())
        Smoothing splines
        Model:       y ~ x1 + x2
        Family:      gaussian, identity link
        Correlation: independence
        Data:        2,070 rows of 200 subjects
        ...
        """
        notes, errors, search = self.notes, "jackknife", self._fitted.search
        correlation = self._correlation._describe() if self._correlation else "independence"
        facts = {"Model": self._model, **describe_data(self._cohort, self._family, correlation)}
        facts["Smoothing"] = describe_smoothing(search, self._cohort.unit)
        has_own_test = self._inference.conventions.test is not None
        scored = "squared error" if self._family._is_linear else "one-step deviance"
        try:
            facts["CV score"] = (
                f"{self.cv_score():.6g} ({scored} of each {self._cohort.unit} left out)"
            )
        except IdentificationError as error:
            if lone := self._fitted.estimate.lone_note:
                notes.append(lone)
            else:
                errors, omitted = "sandwich", "" if has_own_test else " Tests are left out."
                notes.append(f"{error}{omitted} Sandwich standard errors may be too small.")
        facts["Errors"] = f"{errors} over {describe_units(self._cohort)}"
        with_tests = errors == "jackknife" or has_own_test
        terms, components = self._cohort.terms, None
        if has_subject_curves(self._contents):
            components = SubjectCurves(self._contents, "This").components()
        return report(self, terms, self._fitted, facts, errors, notes, with_tests, components)

    def plot(
        self,
        kind: str = "curves",
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.95,
        se: ErrorKind = None,
        band: str | Bonferroni | None = None,
        ratios: bool = False,
        residuals: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw the curves, or a diagnostic plot, with Matplotlib.

        The keyword-only options other than `ax` apply to the plot of the curves.

        Parameters
        ----------
        kind : str, optional
            What to draw.

            - ``"curves"`` (the default): a panel for each curve or ``smooth()`` term, with its
              pointwise interval and simultaneous band. A rug marks the times of the rows that
              inform it, and stretches without any are hatched.
            - ``"cv"``: the cross-validation or REML score against the smoothing of each one.
            - ``"residuals"``: the Pearson residuals.
            - ``"subjects"``: the same residuals, as a line for each subject. For a Gaussian mixed
              model, twelve subjects' visits and fitted curves, with limits at this `level`.
            - ``"influence"``: each subject's leverage and Cook's distance.
            - ``"variogram"``: the :meth:`variogram`.
            - ``"covariance"``: the :meth:`covariance` surface, or `se` if that is a surface.
        terms : str or sequence of str, optional
            The curves and ``smooth()`` terms to draw, by default all.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, with the same default as in :meth:`band`.
        band : str or Bonferroni, optional
            The kind of band. The default is ``"sup-t"``, or ``"extreme-value"`` for a step spline.
        ratios : bool, optional
            Whether to draw the curves as :meth:`ratios`, on a logarithmic axis. The default is
            False.
        residuals : bool, optional
            Whether to add partial residuals, which are each row's own evidence on a curve. The
            default is False.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            The axes to draw in, one for each panel. A single one is divided among the panels. By
            default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> [axes.get_title() for axes in fit.plot().axes]
        ['Intercept', 'x1', 'x2']
        """
        choose("kind", kind, PLOTS)
        from vcfast._result import diagnostic_plots, plot

        cohort, search = self._cohort, self._fitted.search
        if kind == "curves":
            panels = self._term_panels(terms, level, se, band, ratios)
            if residuals:
                rows = with_rows(self._fitted.estimate, "A plot of partial residuals")
                dots, find = PartialResiduals(cohort, rows, self._family), cohort.terms.names.index
                panels = [one._replace(residuals=dots.of(find(one.title))) for one in panels]
            return plot.curves(panels, level, ax)
        if kind == "subjects" and has_subject_curves(self._contents):
            drawn = SubjectCurves(self._contents, "This").drawn(check_level(level))
            names = cohort.timescale.name, cohort.response_name
            return diagnostic_plots.subject_curves(drawn, *names, ax)
        if kind in {"residuals", "subjects"}:
            batch = cohort.memory("A plot of residuals").batch
            errors = self._rows.pearson_rows().batch.response / cohort.units.response_scale
            if kind == "subjects":
                distances = self.influence()["cooks_distance"]
                if batch.members:  # each subject is ranked as its cluster is
                    units = np.searchsorted(batch.rows.starts, batch.members.starts[:-1], "right")
                    batch, distances = batch.by_subject, distances.iloc[units - 1]
                return diagnostic_plots.subjects(cohort.timescale, batch, errors, distances, ax)
            known, fitted = ~np.isnan(errors), batch.observed - self._residuals
            return diagnostic_plots.residuals(
                cohort.timescale, batch.times[known], fitted[known], errors[known], ax
            )
        if kind == "influence":
            return diagnostic_plots.influence(self.influence(), cohort.unit, ax)
        if kind == "variogram":
            working = self._correlation._for_rows(cohort) if self._correlation else None
            return diagnostic_plots.variogram(self.variogram(), working, cohort.timescale, ax)
        if kind == "covariance":
            surface = se if isinstance(se, CovarianceSurface) else self.covariance()
            return diagnostic_plots.covariance(surface, cohort.timescale.name, ax)
        if search is None:
            raise InputError("This fit chose no smoothing, so it has no cross-validation curve.")
        if not isinstance(search, HasProfiles):
            raise ABSENT.refusal("The plot of scores")
        label = "CV" if search.criterion == CROSS_VALIDATION else search.criterion
        return diagnostic_plots.profiles(search.profiles(), f"{label} score", ax)

    @serial_blas
    def save(self, path: str | os.PathLike[str], times: Any = ()) -> None:
        """Write the fit to a file that :func:`load` can read.

        The file holds no rows of the data.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced only once the new one is complete.
        times : sequence of times, optional
            Up to 200 more times at which the loaded fit should be exact. A local polynomial fit is
            saved as tables of values, and so are the standard errors of a spline with over 1,200
            coefficients. The tables are exact at the default times and at these, and are
            interpolated in between.

        Examples
        --------
        >>> import tempfile
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.vcfast")
        ...     vc.load(f"{folder}/fit.vcfast").terms
        ['Intercept', 'x1', 'x2']
        """
        document = self._document
        if document is None:
            given = self._cohort.timescale.encode(times) if np.size(times) else np.empty(0)
            check_limit(len(given), MAX_SAVED_TIMES, "times to save", "Give fewer.")
            document = fit_document(
                self._contents, self.test, answerable_times(self._cohort, given, False)[1]
            )
        elif np.size(times):
            raise ABSENT.refusal("Saving more times")
        write_archive(Path(path).expanduser(), document)

    def __repr__(self) -> str:
        return f"<Fit {self._model}: {self.n_rows:,} rows of {self.n_subjects:,} subjects>"


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that :meth:`Fit.save` wrote.

    Loading runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    Fit
        The fit, without its rows. Results that need them, such as residuals, influence and the
        bootstrap, raise :class:`InputError`.

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or has a format newer than this release reads.

    Examples
    --------
    >>> import tempfile, vcfast as vc
    >>> fit = vc.fit("y ~ x1", vc.datasets.cohort(100).data, subject="id", time="t")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.vcfast")
    ...     vc.load(f"{folder}/fit.vcfast").summary() == fit.summary()
    True
    """
    try:
        document = read_archive(Path(path).expanduser())
        return Fit(read_contents(document), document)
    except NewerFormat:
        raise
    except MALFORMED as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{str(path)!r} is damaged, or is not a saved fit: {cause}") from error
