"""Fitting splines under a family and a working correlation (Huang, Zhang and Zhou 2007)."""

from dataclasses import replace

from vcfast._errors import InputError
from vcfast._estimator import Fitted, Method
from vcfast._family import Family
from vcfast._gee.correlation import WorkingCorrelation
from vcfast._gee.estimate import GeneralizedEstimate
from vcfast._gee.scoring import Scoring, Step
from vcfast._input.cohort import Cohort
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.regression import RegressionSpline
from vcfast._spline.smoothing import SmoothingSpline


def require_support(
    method: Method, family: Family, structure: str | WorkingCorrelation | None
) -> None:
    if isinstance(method, SmoothingSpline | RegressionSpline):
        return
    name = structure._name if isinstance(structure, WorkingCorrelation) else structure
    for option, value in (
        ("family", not family._is_linear and family._name),
        ("correlation", name),
    ):
        if value:
            raise InputError(
                f"{type(method).__name__} does not support {option}={value!r}. Use "
                "vc.SmoothingSpline or vc.RegressionSpline."
            )


def fit_gee(
    method: Method, cohort: Cohort, family: Family, structure: str | WorkingCorrelation | None
) -> tuple[Fitted, WorkingCorrelation | None]:
    """Fit under independence, then with the correlation. Any smoothing that was chosen on the way
    is chosen again at the working weights and correlation that this leads to."""
    scoring = Scoring(cohort, family)

    def converged(
        method: Method, step: Step, structure: str | WorkingCorrelation | None
    ) -> tuple[Fitted, Step]:
        fitted = method._fit(step.cohort)
        assert isinstance(fitted.estimate, SplineEstimate)
        free = fitted.estimate.unpenalised
        system, step = scoring.converge(fitted.estimate.system, step, structure, free)
        if family._is_linear:
            return replace(fitted, estimate=SplineEstimate(system, free)), step
        return replace(fitted, estimate=GeneralizedEstimate(system, free, scoring, step)), step

    if family._is_linear and not isinstance(structure, str):
        return converged(method, scoring.correlated(scoring.start(), structure), structure)[
            0
        ], structure

    pilot, step = converged(method, scoring.start(), None)
    fitted = pilot
    if structure is not None:
        fitted, step = converged(pilot.method, scoring.correlated(step, structure), structure)
    if pilot.search is not None:
        fitted, step = converged(method, step, structure)
    return fitted, step.correlation
