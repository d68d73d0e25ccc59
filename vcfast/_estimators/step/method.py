"""Step splines (Gu, Wang, Härdle and Yang 2014)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vcfast._core import kernels
from vcfast._data.baseline import baseline_covariates
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Conventions, EstimateWithErrors, Fitted, Method, OwnBand
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.diagnose import require_identified
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.state import LoadedSpline, basis_document, read_basis
from vcfast._estimators.spline.system import LEAST_MARGIN, SplineSystem
from vcfast._estimators.state.tables import Document, array_of
from vcfast._estimators.step.bins import describe_bin, step_basis, subjects_by_bin
from vcfast._estimators.step.corridor import corridor_test, critical_value
from vcfast._estimators.step.plugin import PluginVariance, WithPlugin, estimate_variance
from vcfast._formula.terms import Terms
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError, InputError, choose, is_real, whole_number
from vcfast._support.limits import MAX_KNOTS, check_limit
from vcfast._support.types import Floats

DRAWN_TIMES = 1000  # with fewer, steps would be drawn as ramps


@dataclass(frozen=True)
class StepSpline(Method):
    """The step spline estimator of Gu et al. (2014), for the ``method`` of :func:`fit`.

    Each curve is constant within bins of time. The covariates must not change within a subject, and
    ``const()`` and ``smooth()`` terms are not supported. The method adds the ``"plugin"`` kind of
    standard error and the ``"extreme-value"`` band, which its tests invert. To reproduce the
    paper's estimator, fit with ``weights="observation"``.

    Parameters
    ----------
    c : float, optional
        The constant in the rule for the number of interior knots, 0.5 by default. There are
        ``int(c * rows ** (1 / 3) * log(subjects))`` knots, and at least one.
    bins : int, optional
        The number of bins, to use in place of that rule.
    time_scale : {"linear", "rank"}, optional
        Whether the bins are equally wide in time (the default) or in the mid-ranks of the times.
        Ranks suit visits that are spread unevenly. Results are on the scale of time either way.

    Examples
    --------
    >>> import vcfast as vc
    >>> study = vc.datasets.gu_wang_haerdle_yang_2014(200)
    >>> fit = vc.fit(study.formula, study.data, subject="id", time="t", method=vc.StepSpline())
    >>> fit.method.bins
    32
    >>> fit.band(kind="extreme-value").shape
    (200, 5)
    """

    c: float = 0.5
    bins: int | None = None
    time_scale: str = "linear"

    def __post_init__(self) -> None:
        if not (is_real(self.c) and 0 < self.c < 1e6):
            raise InputError(f"c must be a positive number such as 0.5, not {self.c!r}.")
        if self.bins is not None:
            whole_number("bins", self.bins, 2, MAX_KNOTS)
        choose("time_scale", self.time_scale, ("linear", "rank"))

    def _searches(self, terms: Terms) -> bool:
        return self.bins is None

    def _fit(self, cohort: Cohort) -> "Fitted[StepEstimate]":
        terms = cohort.terms
        if terms.constants or terms.smooths:
            kind = "const" if terms.constants else "smooth"
            raise InputError(f"StepSpline does not support {kind}(). Use vc.RegressionSpline.")
        x = baseline_covariates(cohort.by_subject, "StepSpline", "Use another method.")
        by_rule = int(self.c * cohort.n_rows ** (1 / 3) * math.log(cohort.n_subjects))
        n_bins = self.bins or max(by_rule, 1) + 1
        check_limit(n_bins, MAX_KNOTS, "bins", "Lower c.")
        system = _fit_steps(cohort, step_basis(cohort, n_bins, self.time_scale))
        estimate = StepEstimate(system, x, self.time_scale)
        title = f"Step splines on the {self.time_scale} time scale"
        smoothing = {"bins": dict.fromkeys(terms.names, n_bins)}
        return Fitted(estimate, replace(self, bins=n_bins), title, smoothing)

    def _load(self, state: Document, cohort: Cohort) -> EstimateWithErrors:
        return LoadedSteps(state, cohort)

    def _conventions(self) -> Conventions:
        band = OwnBand(partial(critical_value, self.bins or 0), "plugin")
        test = partial(corridor_test, self.bins or 0)
        return Conventions({"extreme-value": band}, test, DRAWN_TIMES)


def _fit_steps(cohort: Cohort, basis: Basis) -> SplineSystem:
    n_terms = len(cohort.terms.names)
    system = SplineSystem.of(cohort, SplineDesign([basis] * n_terms))
    subjects = subjects_by_bin(basis, cohort.batch)
    thin = subjects <= n_terms
    if not system.regular:
        require_identified(cohort, 0, for_cv=False)
        margins = _margins(cohort, basis)
        thin |= margins <= max(LEAST_MARGIN, margins.min())
    if thin.any():
        index, others = int(np.argmax(thin)), int(thin.sum()) - 1
        cause = "too few" if subjects[index] <= n_terms else "whose covariates are too alike"
        raise IdentificationError(
            f"{describe_bin(cohort, basis, index)} holds {subjects[index]} subjects, {cause} for "
            f"{n_terms} curves.{f' So do {others} more bins.' if others else ''} Lower c, give "
            "fewer bins, or use time_scale='rank'."
        )
    return system


def _margins(cohort: Cohort, basis: Basis) -> Floats:
    """The least eigenvalue of each bin's own equations, relative to those of all the bins."""
    n_columns = len(cohort.rows.columns)
    grams = np.zeros((basis.size, n_columns, n_columns))
    sums = kernels.accumulate(cohort.rows, basis.knots, 0, cohort.threads)[0, :, :, 0]
    grams[:, *np.triu_indices(n_columns)] = sums
    scales = np.sqrt(np.diag(grams.mean(axis=0)))[:-1]
    return np.linalg.eigvalsh(grams[:, :-1, :-1] / np.outer(scales, scales), "U")[:, 0]


class LoadedSteps(WithPlugin, LoadedSpline):
    def __init__(self, state: Document, cohort: Cohort) -> None:
        super().__init__(state, cohort)
        saved, n_terms = state["plugin"], len(cohort.terms.names)
        pilot = read_basis(saved["pilot"])
        covariances = array_of(saved["covariances"], pilot.size, n_terms, n_terms)
        components = array_of(saved["components"], pilot.size, n_terms + 1)
        warning = saved["warning"] and str(saved["warning"])
        self.plugin = PluginVariance(pilot, covariances, components, warning)


class StepEstimate(WithPlugin, SplineEstimate):
    own_error_kinds = (*SplineEstimate.own_error_kinds, "plugin")

    def __init__(self, system: SplineSystem, x: Floats, time_scale: str) -> None:
        super().__init__(system)
        self._x = x
        self._time_scale = time_scale

    @cached_property
    def plugin(self) -> PluginVariance:  # type: ignore[override]
        cohort, fine = self._cohort.by_subject, self._design.bases[0]
        batch = cohort.memory("This").batch
        n_pilot = min(int(0.5 * cohort.n_subjects ** (1 / 3) + 1e-9) + 1, fine.size)
        pilot = step_basis(cohort, n_pilot, self._time_scale)
        residuals = _fit_steps(cohort, pilot).subject_pass(False).residuals(batch)
        return estimate_variance(cohort, self._x, fine, pilot, residuals)

    def saved_state(self, cohort: Cohort, times: Floats, gives_limits: bool) -> Document:
        plugin = self.plugin._asdict() | {"pilot": basis_document(self.plugin.pilot)}
        return super().saved_state(cohort, times, gives_limits) | {"plugin": plugin}
