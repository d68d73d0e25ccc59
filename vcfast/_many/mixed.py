"""Fitting each outcome's mixed model on one design.

With U the design's rows and Z the random functions, each subject's Z'U serves every outcome under
every covariance. The equations and the REML of the covariance then read no rows.
"""

import copy

from vcfast._core import Correlation
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Method
from vcfast._estimators.mixed.driver import JointFit, fit_jointly, is_likelihood
from vcfast._estimators.mixed.estimation import (
    MOST_CHOSEN,
    Covariance,
    MixedEstimator,
    cautious_size,
)
from vcfast._estimators.mixed.likelihood import SubjectProducts
from vcfast._estimators.spline.smoothing import SmoothingSpline
from vcfast._estimators.spline.system import SplineSystem
from vcfast._many.marginal import MOST_COEFFICIENTS, MOST_TABLED_DOUBLES, Choice, MarginalSmoothing
from vcfast._many.stage import OutcomeSearch
from vcfast._many.tabled import Response, TabledDesign, TabledRows
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats


class MixedSmoothing(MarginalSmoothing):
    """`size` is None if each outcome is to choose its own."""

    def __init__(self, method: SmoothingSpline, cohort: Cohort, size: int | None) -> None:
        self._estimator = estimator = _Estimator(cohort, size, MOST_CHOSEN)
        rows = TabledRows(cohort, estimator.functions, estimator.sizes[-1])
        # Under any working correlation a design has room for dense equations.
        super().__init__(method, rows, cohort.correlated(Correlation(noise=1.0)))

    @classmethod
    def sized(cls, method: Method, cohort: Cohort, size: int | None) -> "MixedSmoothing | None":
        """None unless the penalties are chosen by REML, in a study that needs no special care."""
        is_usual = is_likelihood(cohort) and not cohort.clustering
        # Beyond that size, tests choose a smaller covariance, whose functions may differ.
        is_usual &= size is None or size <= cautious_size(cohort.n_subjects)
        is_small = cohort.n_subjects * MOST_CHOSEN * MOST_COEFFICIENTS <= MOST_TABLED_DOUBLES
        if not (is_usual and is_small and cohort.n_rows > cohort.n_subjects):
            return None
        if not (isinstance(method, SmoothingSpline) and cls.suits(method, cohort)):
            return None
        smoothing = cls(method, cohort, size)
        return smoothing if smoothing.is_plain else None

    @cached_property
    def _cautious(self) -> "_Estimator":
        return _Estimator(self.cohort, None, cautious_size(self.cohort.n_subjects))

    def _jointly(self, response: Response, estimator: "_Estimator") -> JointFit[OutcomeSearch]:
        curves = _Curves(self, response)
        return fit_jointly(curves, estimator.of_curves(curves))

    def _fit_one(self, response: Response) -> tuple[Choice, Floats]:
        search, system, covariance, _ = self._jointly(response, self._estimator)
        fitted = search.fitted()._replace(factors=covariance.factors)
        if covariance.size > cautious_size(self.cohort.n_subjects):
            search = self._jointly(response, self._cautious).choice
        return Choice(fitted, search.flexible()), system.coefficients


class _Curves:
    """One outcome's mean curves, as `fit_jointly` asks for them."""

    searches = True
    tabled: TabledDesign  # of the latest search

    def __init__(self, smoothing: MixedSmoothing, response: Response) -> None:
        self._smoothing, self.response = smoothing, response

    def chosen(self, covariance: Covariance | None) -> tuple[OutcomeSearch, SplineSystem]:
        factors = covariance.factors if covariance else None
        search, system = self._smoothing.search(self.response, factors)
        self.tabled = search.stage.tabled
        return search, system

    def held(self, covariance: Covariance, system: SplineSystem) -> SplineSystem:
        """Only its solution and its residuals are used, so its cohort need not be correlated."""
        equations = self.tabled.equations(self.response, covariance.factors)
        return SplineSystem(self.response.cohort, system.design, equations, system.penalty)


class _Estimator(MixedEstimator):
    """That of a single fit, which can take another response without being set up again."""

    _curves: _Curves

    def of_curves(self, curves: _Curves) -> "_Estimator":
        estimator = copy.copy(self)
        estimator._curves, estimator._cohort = curves, curves.response.cohort
        return estimator

    def _restricted(self, system: SplineSystem, size: int, noise: float) -> SubjectProducts:
        return self._curves.tabled.restricted_products(self._curves.response, system, size, noise)
