"""Fisher scoring. Each step is a weighted least-squares fit to working responses, so the spline
code sees only a cohort with other weights and responses."""

import math
from functools import partial
from typing import NamedTuple

from vcfast._data.cohort import Cohort
from vcfast._estimators.gee.correlation import WorkingCorrelation, are_near, is_estimated
from vcfast._estimators.gee.estimation import UNSETTLED, estimated
from vcfast._estimators.gee.overdispersion import fit_theta, starting_theta
from vcfast._estimators.gee.working import Linearization, Predictors, RowValues
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.diagnose import undetermined_part
from vcfast._estimators.spline.system import SplineSystem
from vcfast._families.base import Family
from vcfast._families.compiled import StepMeasures
from vcfast._support.copies import replace
from vcfast._support.errors import ConvergenceError, SeparationError
from vcfast._support.types import Floats

MAX_STEPS = 100
MAX_HALVINGS = 30
# By this step a separated fit has run far enough to be recognised.
SEPARATION_STEPS = 30
# With a greater share of the rows predicted perfectly, too little is left to fit.
MOST_SEPARATED = 0.8
# The largest change in a linear predictor at convergence, and where rounding may stall it.
TOLERANCE = 1e-8
STALLED = 1e-5


class Precision(NamedTuple):
    """When to stop iterating."""

    change: float = TOLERANCE  # the largest in a linear predictor
    correlation: float = 0.0  # the relative change in it that leaves a linear model's fit as it is
    goes_on: bool = False  # whether the next step is wanted, and not the one that was solved


EXACT = Precision()


class Step(NamedTuple):
    """The working problem at some linear predictors. A linear model starts from none."""

    cohort: Cohort
    family: Family  # with any parameter as last estimated
    predictors: Predictors | None = None
    deviance: float = math.inf
    change: float = math.inf  # the largest in a predictor, since the step before
    n_extreme: int = 0  # rows whose means are at a limit of the family's range
    correlation: WorkingCorrelation | None = None
    repair: str | None = None  # the note on a correlation that was repaired, and is now held


class Scoring:
    def __init__(
        self,
        cohort: Cohort,
        family: Family,
        multipliers: RowValues | None = None,
        pseudo_events: RowValues | None = None,
    ) -> None:
        self.cohort = cohort
        self.family = family
        # The cohort as a working correlation sees it.
        self.subjects = cohort.by_subject.in_real_time if cohort.lags_matter else cohort.by_subject
        mean = 0.0 if family._is_linear else cohort.mean_response
        self.model = Linearization(family, mean, multipliers, pseudo_events)

    def start(self) -> Step:
        cohort, find = self.cohort, self.model.start
        if self.family._is_linear:
            return Step(cohort, self.family)
        predictors = Predictors(((1.0, find),), find(cohort.batch) if cohort.in_memory else None)
        return self.at(predictors, None, None if self.family._is_known else starting_theta(cohort))

    def at(
        self, predictors: Predictors, before: Predictors | None = None, family: Family | None = None
    ) -> Step:
        cohort, model = self.cohort, replace(self.model, family=family or self.family)
        if cohort.in_memory:
            batch, found = model.measured_at(predictors, before, cohort.batch)
            working = cohort.working(lambda _: batch)
        else:
            found = cohort.reduce(partial(model.measure, predictors, before), StepMeasures.merged)
            working = cohort.working(partial(model.at, predictors))
        size = found.size if self.family._link.has_units else 1.0
        change = math.inf if before is None else found.change / (size or 1)
        if not math.isfinite(found.deviance):
            return Step(working, model.family, predictors, math.inf, change or math.inf)
        # With this shift a working sum of squares is the deviance, to second order.
        shift = found.deviance - found.squares
        kept = cohort.kept_sums if self.family._is_linear else None
        working = replace(working, loss_shift=shift, kept_sums=kept)
        return Step(working, model.family, predictors, found.deviance, change, found.n_extreme)

    def holding(self, family: Family) -> "Scoring":
        return Scoring(self.cohort, family, self.model.multipliers, self.model.pseudo_events)

    def _with_fitted_family(self, step: Step) -> Step:
        if self.family._is_known:
            return step
        assert step.predictors
        family = fit_theta(self.cohort, step.predictors, step.family._kernel[1])
        return self.at(step.predictors, None, family)._replace(change=step.change)

    def pearson_rows(self, step: Step) -> Cohort:
        return step.cohort.residuals(self.model.pearson_residuals)

    def correlated(
        self,
        step: Step,
        structure: str | WorkingCorrelation | None,
        previous: Step | None = None,
    ) -> Step:
        """The step with a working correlation, estimated there if only its name is given."""
        if structure is None:
            return step
        last, repair = (previous.correlation, previous.repair) if previous else (None, None)
        if last and repair:
            structure = last
        elif isinstance(structure, str) or not structure._is_known:
            structure, repair = estimated(structure, self.pearson_rows(step), last)
        cohort = step.cohort.correlated(structure._for_rows(self.subjects))
        return step._replace(cohort=cohort, correlation=structure, repair=repair)

    def converge(
        self,
        system: SplineSystem,
        step: Step,
        structure: str | WorkingCorrelation | None,
        free: SplineDesign,
        precision: Precision = EXACT,
    ) -> tuple[SplineSystem, Step]:
        """Iterate from `system`, which solves `step`. `free` is the design's unpenalised part."""
        design, unknowns = system.design, None
        objective, change, damped = math.inf, math.inf, False
        for count in range(1, MAX_STEPS + 1):
            full = self.at(Predictors.of(system), step.predictors, step.family)
            if self.family._is_linear and not is_estimated(structure):
                return system, full
            before, change = change, full.change
            stalled = change < STALLED and (change >= before or count == MAX_STEPS)
            # Near separation only the full precision tells whether the means are still running off.
            is_near = change < precision.change and not full.n_extreme and full.deviance < math.inf
            if is_near and precision.goes_on:
                return system, self.correlated(self._with_fitted_family(full), structure, step)
            if change < TOLERANCE or is_near or stalled:
                self._refuse_separation(step, free)
                return system, step
            if count == SEPARATION_STEPS:
                self._refuse_separation(step, free)
            # The estimates and the correlation can chase each other round a cycle.
            damped |= structure is not None and count > 3 and change > 0.7 * before
            moved, unknowns, objective = self._descend(
                system, step, full, unknowns, objective, damped
            )
            if moved is step:
                break
            solved, step = step, self.correlated(self._with_fitted_family(moved), structure, step)
            objective += step.deviance - moved.deviance
            if self.family._is_linear and self._is_settled(solved, step, precision.correlation):
                return system, solved
            system = SplineSystem.of(step.cohort, design, system.penalty)
            if not system.regular:
                break
        self._refuse_separation(step, free)
        if step.n_extreme > MOST_SEPARATED * self.cohort.n_rows:
            raise self._separation(step, "nearly all the rows")
        if is_estimated(structure) and system.regular and not step.repair:
            return self.converge(
                system, step._replace(repair=UNSETTLED), structure, free, precision
            )
        raise ConvergenceError(
            f"The fit did not converge: its linear predictor was still moving by {change:.2g}. "
            "Try fewer knots, a stronger penalty, another link or a simpler working correlation."
        )

    def are_near(self, one: Step, other: Step, tolerance: float) -> bool:
        return are_near(one.cohort.correlation, other.cohort.correlation, self.subjects, tolerance)

    def _is_settled(self, before: Step, after: Step, tolerance: float) -> bool:
        is_comparable = tolerance > 0 and before.repair == after.repair
        return is_comparable and self.are_near(before, after, tolerance)

    def _descend(
        self,
        system: SplineSystem,
        step: Step,
        moved: Step,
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
            value = math.inf if unknowns is None else moved.deviance + system.roughness(unknowns)
            falls = math.isfinite(moved.deviance) and value <= allowed
            if (halvings or not damped) and (self.family._is_linear or falls):
                return moved, unknowns, value
            assert moved.predictors
            assert step.predictors
            moved = self.at(moved.predictors.halfway_to(step.predictors), None, step.family)
            unknowns = None if before is None or unknowns is None else (unknowns + before) / 2
        return step, before, objective

    def _refuse_separation(self, step: Step, free: SplineDesign) -> None:
        """Raise if part of the fit rests only on extreme rows."""
        if not step.n_extreme:
            return
        model = self.holding(step.family).model
        part = undetermined_part(step.cohort.working(model.without_extremes), free)
        if part is not None:
            raise self._separation(step, part)

    def _separation(self, step: Step, part: str) -> SeparationError:
        limit = "0 or 1" if self.family._is_probability else "0"
        error = SeparationError(
            f"There is separation in {part}: the fitted means run off to {limit}, and the "
            "estimates to infinity. Smooth it more, merge rare levels, or remove the term."
        )
        error._part, error._n_rows = part, step.n_extreme
        return error
