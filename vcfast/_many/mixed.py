"""Fitting each outcome's mixed model on one design.

With U the design's rows and Z the random functions, each subject's Z'U serves every outcome under
every covariance. The equations and the REML of the covariance then read no rows.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from vcfast._core import Correlation
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Method
from vcfast._estimators.gee.residuals import PERFECT
from vcfast._estimators.mixed.driver import JointFit, is_chance, is_likelihood, joint_steps
from vcfast._estimators.mixed.estimation import (
    MOST_CHOSEN,
    Covariance,
    Found,
    MixedEstimator,
    cautious_size,
)
from vcfast._estimators.settings import dispersion
from vcfast._estimators.spline.smoothing import SmoothingSpline
from vcfast._many.marginal import MOST_COEFFICIENTS, MOST_TABLED_DOUBLES, MarginalSmoothing
from vcfast._many.stage import System
from vcfast._many.tabled import Outcome, Response, TabledRows
from vcfast._support.cached import cached_property
from vcfast._support.errors import CorrelationError, VcfastError
from vcfast._support.types import Floats

# Rounding in the sums can change the result if the residuals have less than the first share of the
# response's squares, or the noise less than the second of theirs. The outcome is then fitted alone.
LEAST_UNEXPLAINED, LEAST_NOISE = 1e-7, 1e-4


class MixedSmoothing(MarginalSmoothing):
    """`size` is None if each outcome is to choose its own."""

    def __init__(self, method: SmoothingSpline, cohort: Cohort, size: int | None) -> None:
        self._estimator = estimator = MixedEstimator(cohort, size, MOST_CHOSEN)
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
    def _cautious(self) -> MixedEstimator:
        return MixedEstimator(self.cohort, None, cautious_size(self.cohort.n_subjects))

    def _jointly(
        self, pilots: Mapping[Hashable, System], estimator: MixedEstimator
    ) -> dict[Hashable, JointFit[System]]:
        """Each outcome goes on by itself until its penalties are to be searched again."""
        model, found = _TabledModel(self.cohort, estimator), {}
        steps = {name: joint_steps(model, pilot) for name, pilot in pilots.items()}
        answers: Mapping[Hashable, System | None] = dict.fromkeys(steps)
        while answers:
            waiting = {}
            for name, system in answers.items():
                try:
                    covariance = steps[name].send(system) if system else next(steps[name])
                    if covariance.factors.noise >= LEAST_NOISE:
                        waiting[name] = Outcome(pilots[name].response, covariance.factors)
                except StopIteration as finished:
                    found[name] = finished.value
                except VcfastError:  # its own fit gives the reason
                    continue
            answers = self.search(waiting)
        return found

    def _fit_each(
        self, responses: Mapping[Hashable, Response]
    ) -> dict[Hashable, tuple[System, System]]:
        pilots = self.search({name: Outcome(response) for name, response in responses.items()})
        fitted, most = self._jointly(pilots, self._estimator), cautious_size(self.cohort.n_subjects)
        tested = {name: fit for name, fit in fitted.items() if fit.covariance.size <= most}
        if rest := {name: pilots[name] for name in fitted if name not in tested}:
            tested |= self._jointly(rest, self._cautious)
        return {name: (fitted[name].system, fit.chosen) for name, fit in tested.items()}


class _TabledModel:
    """What `joint_steps` asks of any outcome."""

    searches = True

    def __init__(self, cohort: Cohort, estimator: MixedEstimator) -> None:
        self._cohort, self._estimator, self.is_large = cohort, estimator, estimator.is_large

    def held(self, covariance: Covariance, system: System) -> System:
        setting = system.setting._replace(factors=covariance.factors)
        held = system.stage.solve([setting], [Outcome(system.response, covariance.factors)])[0]
        if not held.is_regular:
            raise CorrelationError("The equations under this covariance are singular.")
        return held

    def agree(self, one: System, other: System) -> bool:
        if one.stage.tabled is not other.stage.tabled:
            return False
        change, (gram, rhs, squares) = other.estimate - one.estimate, other.sums
        edf, loss = float(np.vdot(other.inverse, gram)), float(squares - other.estimate @ rhs)
        return is_chance(float(change @ gram @ change), edf, loss, self._cohort)

    def estimated(self, system: System, previous: Floats | None) -> Found:
        cohort, tabled, response = self._cohort, system.stage.tabled, system.response
        estimate, inverse, gram = system.estimate, system.inverse, tabled.coordinates.gram
        squares = _left_over(gram, response.sums[tabled], response.squares, estimate)
        if squares < LEAST_UNEXPLAINED * response.squares:
            raise CorrelationError(PERFECT)
        if self.is_large:
            residuals = np.empty(cohort.n_rows)
            residuals[tabled.rows.order] = tabled.residuals([response], estimate[None])[0][0]
            return self._estimator.from_residuals(cohort.residuals(lambda _: residuals), previous)
        edf = float(np.vdot(inverse, system.sums[0]))
        noise = dispersion(_left_over(*system.sums, estimate), edf, cohort)
        added = noise * float(np.vdot(inverse, gram))
        size = self._estimator.sizes[0] + 2 if previous is None else len(previous)  # at the least
        used = tabled.coordinates.unpinned(np.array(system.setting.strengths))
        fit = used, estimate[used], noise**0.5 * system.root[used][:, used]
        sums = tabled.restricted_sums(response, fit, squares + added, size)
        totals = cohort.n_subjects, cohort.n_rows, squares
        return self._estimator.from_sums(sums, totals, cohort.n_subjects, previous)


def _left_over(gram: Floats, rhs: Floats, squares: float, estimate: Floats) -> float:
    return max(float(squares + estimate @ (gram @ estimate - 2 * rhs)), 0.0)
