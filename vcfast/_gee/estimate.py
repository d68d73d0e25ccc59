"""A spline fit of another family than the Gaussian.

Its errors are those of its last working problem, so leaving out one subject is one scoring step
from the full fit. Folds and bootstrap replicates are iterated to convergence.
"""

import numpy as np

from vcfast._errors import ConvergenceError, IdentificationError
from vcfast._estimator import Probe
from vcfast._gee.scoring import Scoring, Step
from vcfast._spline.design import SplineDesign
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.system import SplineSystem
from vcfast._types import Counts, Floats

# A subject that is left out keeps this weight, since the correlated kernels divide by it.
ABSENT = 1e-100


class GeneralizedEstimate(SplineEstimate):
    def __init__(
        self, system: SplineSystem, unpenalised: SplineDesign, scoring: Scoring, step: Step
    ) -> None:
        super().__init__(system, unpenalised)
        self._scoring = scoring
        self._step = step

    def residuals(self) -> Floats:
        self._cohort.verify()
        means = np.empty(self._cohort.n_rows)
        self._scoring.deviance(self.system.predictors(), means)
        return self._cohort.observed - means

    def pearson_residuals(self) -> Floats:
        self._cohort.verify()
        return self._scoring.pearson_residuals(self._step)

    def cv_score(self, folds: int | None) -> float:
        cohort = self._cohort
        super().cv_score(folds)  # raises if some subjects cannot be left out
        cohort.verify()
        predictors = np.empty(cohort.n_rows)
        if folds is None:
            self.system.pass_subjects(True, residuals_out=predictors)
            predictors = np.asarray(cohort.rows.columns[-1].values) - predictors
        else:
            fold_of = cohort.folds(folds)
            fold_of_row = np.repeat(fold_of, np.diff(cohort.rows.starts))
            for fold in range(folds):
                held_out = fold_of_row == fold
                predictors[held_out] = self._refit((fold_of != fold).astype(np.int32)).predictors()[
                    held_out
                ]
        return self._scoring.deviance(predictors) / cohort.total_weight

    def resampled(self, probe: Probe, multiplicities: Counts) -> Floats:
        replicates = super().resampled(probe, multiplicities)  # NaN where not even identified
        for values, counts in zip(replicates, multiplicities, strict=True):
            try:
                if not np.isnan(values).any():
                    values[:] = self._design.values(probe, self._refit(counts).coefficients)
            except (ConvergenceError, IdentificationError):
                values[:] = np.nan
        return replicates

    def _refit(self, counts: Counts) -> SplineSystem:
        """With subjects counted this often, and the correlation held as fitted."""
        full, correlation = self._scoring, self._step.correlation
        multipliers = np.repeat(np.maximum(counts, ABSENT), np.diff(full.cohort.rows.starts))
        scoring = Scoring(full.cohort, full.family, multipliers)
        step = scoring.correlated(scoring.at(self._step.predictors), correlation)
        system = SplineSystem.of(step.cohort, self._design, self.system.penalty)
        return scoring.converge(system, step, correlation, self.unpenalised)[0]

    def _deviance_and_scale(self) -> tuple[float, float]:
        if self._scoring.family._name == "gamma":
            return self._step.deviance, self._dispersion
        weights = self._scoring.sampling_weights
        return self._step.deviance, 1.0 if weights is None else float(weights.mean())
