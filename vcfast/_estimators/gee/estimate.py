"""A spline fit of another family than the Gaussian.

Its errors are those of its last working problem, so leaving out one subject is one scoring step
from the full fit. Folds and bootstrap replicates are iterated to convergence.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.folds import FoldAssignment
from vcfast._estimators.contract import Estimand
from vcfast._estimators.gee.scoring import Scoring, Step
from vcfast._estimators.gee.sparse_events import pseudo_meat
from vcfast._estimators.gee.working import Linearization, RowValues
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.diagnose import essential_subjects
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.subject_pass import SubjectPass
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.errors import ConvergenceError, IdentificationError
from vcfast._support.types import Counts, Floats, Mask

# A subject that is left out keeps this weight, since the correlated kernels divide by it.
ABSENT = 1e-100

_Members = Callable[[Batch], Mask]


class GeneralizedEstimate(SplineEstimate):
    def __init__(
        self, system: SplineSystem, unpenalised: SplineDesign, scoring: Scoring, step: Step
    ) -> None:
        scoring = scoring.holding(step.family)
        super().__init__(system, unpenalised, pseudo_meat(scoring, step, system.design))
        self.family = step.family
        self._scoring = scoring
        self._step = step

    def residuals(self) -> Floats:
        batch = self._cohort.memory("Finding residuals").batch
        predictors = self.system.subject_pass(False).predictors(batch)
        means = np.empty(batch.n_rows)
        self._scoring.model.deviance(predictors, batch, means_out=means)
        return batch.observed - means

    def pearson_rows(self) -> Cohort:
        return self._scoring.pearson_rows(self._step)

    def cv_score(self, folds: int | None = None) -> float:
        cohort, model = self._cohort, self._scoring.model
        if folds is None:
            return self._deleted_deviance / cohort.total_weight
        super().cv_score(folds)  # raises if some subjects cannot be left out
        members = [partial(_in_fold, cohort.fold_assignment, folds, k) for k in range(folds)]
        passes = [self._refit(partial(_outside, held)).subject_pass(False) for held in members]
        deviance = cohort.reduce(partial(_held_out_deviance, model, members, passes))
        return deviance / cohort.total_weight

    @cached_property
    def _deleted_deviance(self) -> float:
        """The single scoring step errs by the leverage squared, as the approximation does."""
        self._cohort.verify()
        subject_pass = self.system.subject_pass(True, approximate=self._approximates)
        find = partial(self._scoring.model.deleted_deviance, subject_pass)
        deviance, n_essential = self._cohort.reduce(find)
        if n_essential:
            raise essential_subjects(self.system, self._either_deleted)
        return deviance

    def resampled(self, estimand: Estimand, multiplicities: Counts) -> Floats:
        replicates = super().resampled(estimand, multiplicities)  # NaN where not even identified
        for values, counts in zip(replicates, multiplicities, strict=True):
            try:
                if not np.isnan(values).any():
                    refit = self._refit(partial(_counted, counts))
                    values[:] = self._design.values(estimand, refit.coefficients)
            except (ConvergenceError, IdentificationError):
                values[:] = np.nan
        return replicates

    def _refit(self, multipliers: RowValues) -> SplineSystem:
        """With each row's weight multiplied, and the correlation and the family held as fitted."""
        full, correlation = self._scoring, self._step.correlation
        scoring = Scoring(full.cohort, full.family, multipliers, full.model.pseudo_events)
        assert self._step.predictors
        step = scoring.correlated(scoring.at(self._step.predictors), correlation)
        system = SplineSystem.of(step.cohort, self._design, self.system.penalty)
        return scoring.converge(system, step, correlation, self.unpenalised)[0]

    def _deviance_and_scale(self) -> tuple[float, float]:
        if not self._scoring.family._counts_events:
            return self._step.deviance, self._dispersion
        return self._step.deviance, self._cohort.reduce(_sampling_weight) / self._cohort.n_rows


def _sampling_weight(batch: Batch) -> float:
    return batch.n_rows if batch.sampling_weights is None else float(batch.sampling_weights.sum())


def _counted(counts: Counts, batch: Batch) -> Floats:
    return np.repeat(np.maximum(counts, ABSENT), batch.visits)


def _in_fold(fold_assignment: FoldAssignment, count: int, fold: int, batch: Batch) -> Mask:
    return np.repeat(fold_assignment.folds(batch, count) == fold, batch.visits)


def _outside(members: _Members, batch: Batch) -> Floats:
    return np.where(members(batch), ABSENT, 1)


def _held_out_deviance(
    model: Linearization, members: Sequence[_Members], passes: Sequence[SubjectPass], batch: Batch
) -> float:
    predictors = np.empty(batch.n_rows)
    for held, subject_pass in zip(members, passes, strict=True):
        np.copyto(predictors, subject_pass.predictors(batch), where=held(batch))
    return model.deviance(predictors, batch)
