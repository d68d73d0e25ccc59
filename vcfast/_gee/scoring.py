"""Fisher scoring. Each step is a weighted least-squares fit to working responses, so the spline
code sees only a cohort with other weights and responses."""

import math
from typing import NamedTuple

import numpy as np

from vcfast._cached import cached_property
from vcfast._core import Column, Outcomes, kernels
from vcfast._errors import ConvergenceError, SeparationError
from vcfast._family import Family
from vcfast._gee.correlation import WorkingCorrelation
from vcfast._gee.estimation import ESTIMATORS, Residuals
from vcfast._input.cohort import Cohort
from vcfast._spline.design import SplineDesign
from vcfast._spline.diagnose import undetermined_part
from vcfast._spline.sums import RowSums
from vcfast._spline.system import SplineSystem
from vcfast._types import Floats, Mask

MAX_STEPS = 100
MAX_HALVINGS = 30
# By this step a separated fit has run far enough to be recognised.
SEPARATION_STEPS = 30
# The largest change in a linear predictor at convergence, and where rounding may stall it.
TOLERANCE = 1e-8
STALLED = 1e-5
# A row with this share of the usual information has a mean at the edge of the family's range.
EXTREME = 1e-9


class Step(NamedTuple):
    """The working problem at some linear predictors, which exclude the offset."""

    predictors: Floats
    deviance: float
    cohort: Cohort
    correlation: WorkingCorrelation | None = None


class Scoring:
    def __init__(self, cohort: Cohort, family: Family, multipliers: Floats | None = None) -> None:
        self.cohort = cohort
        self.family = family
        self._multipliers = multipliers  # of each row's weight

    @cached_property
    def sampling_weights(self) -> Floats | None:
        rows = self.cohort.rows
        if not rows.divide_by_visits:
            return rows.weight.values
        visits = np.diff(rows.starts)
        return (1 if rows.weight.values is None else rows.weight.values) / np.repeat(visits, visits)

    @cached_property
    def _outcomes(self) -> Outcomes:
        cohort, weights = self.cohort, None
        for factor in (self.sampling_weights, cohort.trials, self._multipliers):
            if factor is not None:
                weights = factor if weights is None else weights * factor
        columns = Column(cohort.observed), Column(weights), Column(cohort.offset)
        return Outcomes(self.family._name, self.family.link, *columns)

    def deviance(self, predictors: Floats, means_out: Floats | None = None) -> float:
        return kernels.linearize(
            self._outcomes, predictors, self.cohort.threads, means_out=means_out
        )

    def start(self) -> Step:
        cohort = self.cohort
        if self.family._is_linear:
            return Step(np.empty(0), math.inf, cohort)
        predictors = self.family._start(cohort.observed, cohort.trials)
        return self.at(predictors if cohort.offset is None else predictors - cohort.offset)

    def at(self, predictors: Floats) -> Step:
        cohort = self.cohort
        if self.family._is_linear:
            return Step(predictors, 0.0, cohort)
        weights, responses = np.empty((2, cohort.n_rows))
        deviance = kernels.linearize(
            self._outcomes, predictors, cohort.threads, weights_out=weights, responses_out=responses
        )
        if not math.isfinite(deviance):
            return Step(predictors, math.inf, cohort)
        columns = (*cohort.rows.columns[:-1], Column(responses))
        rows = cohort.rows._replace(weight=Column(weights), divide_by_visits=False, columns=columns)
        # With this shift a working sum of squares is the deviance, to second order.
        errors = responses - predictors
        return Step(
            predictors,
            deviance,
            cohort.working(rows, deviance - float((weights * errors) @ errors)),
        )

    def pearson_residuals(self, step: Step) -> Floats:
        response, weights = step.cohort.rows.columns[-1], step.cohort.rows.weight.values
        errors = (np.asarray(response.values) - response.shift) * response.scale - step.predictors
        if self.family._is_linear:
            return errors
        sampling = self.sampling_weights
        signed = -errors if self.family.link == "inverse" else errors
        return signed * np.sqrt(np.asarray(weights) / (1 if sampling is None else sampling))

    def correlated(
        self,
        step: Step,
        structure: str | WorkingCorrelation | None,
        previous: WorkingCorrelation | None = None,
    ) -> Step:
        """The step with a working correlation, estimated there if only its name is given."""
        if structure is None:
            return step
        if isinstance(structure, str):
            residuals = Residuals.of(
                self.cohort, self.pearson_residuals(step), self.sampling_weights
            )
            structure = ESTIMATORS[structure](residuals, previous)
        rows = step.cohort.rows._replace(correlation=structure._for_rows(self.cohort))
        return step._replace(
            cohort=self.cohort.working(rows, step.cohort.loss_shift), correlation=structure
        )

    def converge(
        self,
        system: SplineSystem,
        step: Step,
        structure: str | WorkingCorrelation | None,
        free: SplineDesign,
    ) -> tuple[SplineSystem, Step]:
        """Iterate from `system`, which solves `step`. `free` is the design's unpenalised part."""
        design, sums, unknowns = system.design, None, None
        objective, change, damped = math.inf, math.inf, False
        for count in range(1, MAX_STEPS + 1):
            predictors = system.predictors()
            if self.family._is_linear and not isinstance(structure, str):
                return system, step._replace(predictors=predictors)
            before, change = change, self._largest_change(step.predictors, predictors)
            stalled = change < STALLED and (change >= before or count == MAX_STEPS)
            if change < TOLERANCE or stalled:
                self._refuse_separation(step, free)
                return system, step
            if count == SEPARATION_STEPS:
                self._refuse_separation(step, free)
            # The estimates and the correlation can chase each other round a cycle.
            damped |= structure is not None and count > 3 and change > 0.7 * before
            moved, unknowns, objective = self._descend(
                system, step, predictors, unknowns, objective, damped
            )
            if moved is step:
                break
            step = self.correlated(moved, structure, step.correlation)
            if sums and self.family._is_linear:  # only the correlation has changed
                sums = sums.of(step.cohort)
            else:
                sums = RowSums(step.cohort, design.edges, design.degree)
            system = SplineSystem(step.cohort, design, sums.equations(design), system.penalty)
            if not system.regular:
                break
        self._refuse_separation(step, free)
        raise ConvergenceError(
            f"The fit did not converge: its linear predictor was still moving by {change:.2g}. "
            "Try fewer knots, a stronger penalty, another link or a simpler working correlation."
        )

    def _largest_change(self, before: Floats, after: Floats) -> float:
        has_units = self.family.link in {"identity", "inverse"}
        size = np.abs(after).max() if has_units else 1
        return float(np.abs(after - before).max() / (size or 1))

    def _descend(
        self,
        system: SplineSystem,
        step: Step,
        predictors: Floats,
        before: Floats | None,
        objective: float,
        damped: bool,
    ) -> tuple[Step, Floats | None, float]:
        """Take the step, halved until the means are valid and the penalised deviance does not rise.

        Correlated equations minimise no deviance, so there it may rise but not double.
        """
        unknowns: Floats | None = system.unknowns
        allowed = objective * (2 if step.correlation else 1 + 1e-9)
        for halvings in range(MAX_HALVINGS):
            if halvings or not damped:
                moved = self.at(predictors)
                value = (
                    math.inf if unknowns is None else moved.deviance + system.roughness(unknowns)
                )
                if self.family._is_linear or (math.isfinite(moved.deviance) and value <= allowed):
                    return moved, unknowns, value
            predictors = (predictors + step.predictors) / 2
            unknowns = None if before is None or unknowns is None else (unknowns + before) / 2
        return step, before, objective

    def extreme_rows(self, step: Step) -> Mask:
        """The rows whose means have run off to a limit of the family's range."""
        if self.family._name not in {"binomial", "poisson"}:
            return np.zeros(0, bool)
        weights, prior = np.asarray(step.cohort.rows.weight.values), self._outcomes.weight.values
        usual = 1 if self.family._name == "binomial" else self.cohort.observed.mean() or 1
        return weights < EXTREME * usual * (1 if prior is None else prior)

    def _refuse_separation(self, step: Step, free: SplineDesign) -> None:
        """Raise if part of the fit rests only on extreme rows."""
        extreme = self.extreme_rows(step)
        if not extreme.any():
            return
        rows = step.cohort.rows
        rows = rows._replace(weight=Column(np.where(extreme, 0, np.asarray(rows.weight.values))))
        part = undetermined_part(self.cohort.working(rows, 0.0), free)
        if part is not None:
            limit = "0 or 1" if self.family._name == "binomial" else "0"
            raise SeparationError(
                f"There is separation in {part}: the fitted means run off to {limit}, and the "
                "estimates to infinity. Smooth it more, merge rare levels, or remove the term."
            )
