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
from vcfast._inference import limits
from vcfast._inference.hypotheses import HypothesisTest, constant_test
from vcfast._inference.spread import ErrorKind, Spread
from vcfast._input.cohort import Cohort
from vcfast._result.curves import Contrast, Curves
from vcfast._result.predict import Predictor
from vcfast._result.summary import Summary, summarize
from vcfast._types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Curves):
    """A fitted model, made by :func:`fit` or :func:`fit_arrays`.

    Errors, scores and residuals are computed when first asked for. Columns may be read in place
    then; if one has been edited since the fit, that raises an error.
    """

    def __init__(self, cohort: Cohort, fitted: Fitted, predictor: Predictor, model: str) -> None:
        terms = cohort.terms
        names = [terms.names[index] for index in terms.curves]
        super().__init__(cohort, fitted, names, np.eye(len(terms.names))[terms.curves])
        self._predictor = predictor
        self._model = model

    @property
    def terms(self) -> list[str]:
        """The names of the curves."""
        return list(self._names)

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
    def correlation(self) -> str:
        """The working correlation."""
        return "independence"

    @property
    def selection(self) -> pd.DataFrame:
        """The candidates tried: a column a curve, and ``score``, NaN where none could be had.

        It is empty if no smoothing was chosen.
        """
        search = self._fitted.search
        return search.table() if search else pd.DataFrame(columns=[*self._names, "score"])

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve."""
        edf = self._fitted.estimate.edf[self._cohort.terms.curves]
        return pd.Series(edf, index=pd.Index(self._names, name="term"), name="edf")

    @property
    def notes(self) -> list[str]:
        """What the summary remarks on, such as a choice at the edge of its range."""
        names = [self._cohort.terms.names[index] for index in self._cohort.units.centred]
        centred = (
            f"{listed(names)} lay very far from zero, so the intercept's smoothing applies to "
            "the mean curve at the average covariate value."
        )
        return [*self._fitted.notes, centred] if names else list(self._fitted.notes)

    @serial_blas
    def test(self, term: str | Sequence[str], null: str = "zero") -> HypothesisTest:
        """Test that a curve is ``"zero"``, ``"constant"`` or ``"linear"``.

        The name of a factor, or a list of terms, tests all of those curves jointly. Constants
        can be tested against zero.
        """
        names, weights = self._select(term)
        terms = self._cohort.terms
        if null == "zero" and len(names) == 1 and terms.constant[terms.names.index(names[0])]:
            return constant_test(self._fitted.estimate, self._cohort, weights, names[0])
        return self._test(names, weights, null)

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
            row[names.index(choose("term", term, names))] = weight
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} "
            parts.append(f"{'-' if weight < 0 else '+'} {multiple}{term}")
        if not (row.any() and np.isfinite(row).all()):
            raise InputError("The weights of a contrast must be finite, and not all zero.")
        label = name or " ".join(parts).removeprefix("+ ")
        return Contrast(self._cohort, self._fitted, [label], row[None])

    @serial_blas
    def constants(self, se: ErrorKind = None, *, level: float = 0.95) -> pd.DataFrame:
        """The ``const()`` terms: a frame of estimate, se, lower, upper and pvalue by term."""
        cohort, estimate = self._cohort, self._fitted.estimate
        level, indices = limits.check_level(level), cohort.terms.constants
        probe = Probe(cohort.units.mixing[indices], cohort.middle_time)
        spread = Spread(estimate, cohort, probe, se)
        table = np.empty((5, len(indices)))
        if indices:
            values, offsets = estimate.values(probe), cohort.units.offset[indices]
            table[:2] = values + offsets, spread.standard_errors()
            table[2:4] = limits.pointwise(values, spread, level, textbook=False) + offsets
            table[4] = limits.two_sided_pvalues(table[0], table[1], spread)
        names = pd.Index([cohort.terms.names[index] for index in indices], name="term")
        return pd.DataFrame(table.T, names, ["estimate", "se", "lower", "upper", "pvalue"])

    @serial_blas
    def cv_score(self, folds: int | None = None) -> float:
        """The weighted mean squared error in predicting subjects that the fit leaves out.

        It leaves out one subject at a time, exactly, unless a number of `folds` is given. Knots,
        penalties and weights are held as in the full fit.
        """
        if folds is not None:
            folds = whole_number("folds", folds, 2, self.n_subjects)
        return self._fitted.estimate.cv_score(None if folds == self.n_subjects else folds)

    @property
    def residuals(self) -> pd.Series:
        """The response less the fit, in the caller's rows. Rows that were not used hold NaN."""
        return self._cohort.aligned(self._residuals.copy(), "residual")

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, offset included, in the same rows as :attr:`residuals`."""
        self._cohort.verify()
        return self._cohort.aligned(self._cohort.observed - self._residuals, "fitted")

    @cached_property
    def _residuals(self) -> Floats:
        cohort = self._cohort
        residuals = self._fitted.estimate.residuals() / cohort.units.response_scale
        if np.isnan(residuals).any():
            warn(cohort.undefined_at(cohort.times, np.isnan(residuals), "The fit is"))
        return residuals

    @serial_blas
    def predict(
        self, data: Any, *, time: Any = None, offset: Any = None, extrapolate: bool = False
    ) -> pd.Series:
        """The mean response for new rows. A row with a missing value gives NaN.

        Parameters
        ----------
        data : table
            The covariates. After :func:`fit_arrays` it may also be a matrix like ``X``.
        time, offset : column name or array, optional
            By default the columns that the fit used.
        extrapolate : bool
            As in :meth:`coef`.
        """
        return self._predictor.predict(
            self._cohort, self._fitted.estimate, data, time, offset, extrapolate
        )

    @serial_blas
    def influence(self) -> pd.DataFrame:
        """Each subject's ``rows``, ``leverage`` and ``cooks_distance``.

        Leverages add up to the effective degrees of freedom. The distance is NaN, with a
        warning, for a subject that alone determines part of the fit.
        """
        cohort = self._cohort
        leverages, distances = self._fitted.estimate.leverages_and_distances()
        if np.isnan(distances).any():
            warn(
                f"Cook's distance is undefined for {listed(cohort.subjects[np.isnan(distances)])}: "
                "the fit cannot be made without each of these subjects."
            )
        columns = {
            "rows": np.diff(cohort.rows.starts),
            "leverage": leverages,
            "cooks_distance": distances,
        }
        return pd.DataFrame(columns, index=cohort.subjects)

    def summary(self) -> Summary:
        """A report of the fit and its tests. It is a string, and shows as HTML in a notebook."""
        return summarize(self, self._model, self._cohort, self._fitted)

    def plot(
        self,
        kind: str = "curves",
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.95,
        se: ErrorKind = None,
    ) -> "Figure":
        """Draw the fit with Matplotlib.

        Parameters
        ----------
        kind : {"curves", "cv", "residuals", "influence"}
            A panel a curve with its interval and band; the cross-validation score along each
            curve's smoothing; residuals; or each subject's leverage and Cook's distance.
        terms, level, se
            For ``"curves"``, as in :meth:`band`.
        """
        choose("kind", kind, ("curves", "cv", "residuals", "influence"))
        from vcfast._result import plot

        cohort, search = self._cohort, self._fitted.search
        if kind == "curves":
            band = self.band(level=level, se=se, terms=terms)
            interval = self.interval(level=level, se=se)
            return plot.curves(interval, band, level, cohort.timescale.name)
        if kind == "residuals":
            cohort.verify()
            known = ~np.isnan(self._residuals)
            residuals = self._residuals[known]
            fitted = cohort.observed[known] - residuals
            return plot.residuals(cohort.timescale, cohort.times[known], fitted, residuals)
        if kind == "influence":
            return plot.influence(self.influence())
        if search is None:
            raise InputError("This fit chose no smoothing, so it has no cross-validation curve.")
        return plot.profiles(search.profiles())

    def _select(self, terms: str | Sequence[str]) -> tuple[list[str], Floats]:
        model = self._cohort.terms
        wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else terms
        indices = list(dict.fromkeys(index for name in wanted for index in model.find(name)))
        if not indices:
            raise InputError("Name at least one term.")
        return [model.names[index] for index in indices], np.eye(len(model.names))[indices]

    def __repr__(self) -> str:
        return f"<Fit {self._model}: {self.n_rows:,} rows of {self.n_subjects:,} subjects>"
