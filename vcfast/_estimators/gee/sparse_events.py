"""Binary and count fits in which some visits or arms have few events, or none.

There the estimate runs toward infinity, and the sandwich toward zero, since subjects who all have
the same response show no variation. The remedy is Firth's: half an event, and for a binary
response half a non-event, for each coefficient that lacks them. These pseudo-events add to the
variance too, so that a cell without events gets the limits of Haldane's correction.
"""

from functools import partial

import numpy as np

from vcfast._core import Column
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.leverage import covariate_sizes
from vcfast._estimators.contract import Estimand
from vcfast._estimators.gee.scoring import Precision, Scoring, Step
from vcfast._estimators.gee.working import Linearization, Predictors
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.subject_pass import SubjectPass
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.types import Floats

# A row's linear predictor is as precise as the logarithm of a count of some number of events.
# Pseudo-events fade out as that number rises to the first of these, and are not added at all
# unless some row has fewer than the second.
ENOUGH_EVENTS = 5
FEW_EVENTS = 2.5
TO_COUNT_EVENTS = Precision(1e-3)


def with_pseudo_events(scoring: Scoring, model: SplineEstimate) -> tuple[Scoring, Step]:
    """The scoring with the pseudo-events that a model's design and penalty call for, and a step
    near its solution under independence.

    A first round gives every row its share of them. The second keeps those that are needed.
    """
    cohort, design, penalty = scoring.cohort, model.system.design, model.system.penalty
    unit, step = _typical_weight(cohort), scoring.start()
    for fades in (False, True):
        system = SplineSystem.of(step.cohort, design, penalty)
        if fades:
            system, step = scoring.converge(system, step, None, model.unpenalised, TO_COUNT_EVENTS)
        assert step.predictors
        find = partial(
            _pseudo_weights, scoring.model, step.predictors, system.subject_pass(True), unit, fades
        )
        known = find(cohort.batch) if cohort.in_memory else None
        scoring = Scoring(
            cohort, scoring.family, pseudo_events=Predictors(((1.0, find),), known).on
        )
        step = scoring.at(step.predictors)
    return scoring, step


def pseudo_meat(scoring: Scoring, step: Step, design: SplineDesign) -> Floats | None:
    """What the pseudo-events add to the sum of the scores' squares, by coefficient."""
    if scoring.model.pseudo_events is None:
        return None
    assert step.predictors
    unit = _typical_weight(scoring.cohort)
    cohort = scoring.cohort.working(partial(_as_scores, scoring.model, step.predictors, unit))
    plain = SplineDesign(design.bases, (), cohort.banded, design.means)
    gram = plain.square(RowSums(cohort, plain.edges, plain.degree).equations(plain).grams[0])
    return gram[np.ix_(plain.unknown_of, plain.unknown_of)]


def lacks_events(scoring: Scoring, system: SplineSystem) -> bool:
    """Judged at the system's own solution, which may lie far from its working weights."""
    design, unit = system.design, _typical_weight(scoring.cohort)
    # Most large studies need no look at their rows.
    greatest = np.maximum.reduceat(np.diag(system.inverse), design.offsets[:-1])
    sums = scoring.cohort.products
    sizes = covariate_sizes(np.diag(sums)[:-2] / sums[-1, -1], np.abs(sums[-1, :-2]) / sums[-1, -1])
    if unit * (np.sqrt(np.abs(greatest)) @ sizes) ** 2 < 1 / FEW_EVENTS:
        return False
    step = scoring.at(predictors := Predictors.of(system))
    system = SplineSystem.of(step.cohort, design, system.penalty)
    if not (system.regular and np.isfinite(step.deviance)):
        return True
    find = partial(_fewest_events, scoring.model, predictors, system.subject_pass(True), unit)
    fewest = scoring.cohort.reduce(find, min)
    return not fewest >= FEW_EVENTS


def curves_lack_events(system: SplineSystem) -> bool:
    """Whether at some time a whole curve does, and not just a row with extreme covariates."""
    cohort = (system.cohort.origin or system.cohort).without_strays
    curves, sums = cohort.terms.curves, cohort.products
    squares, means = np.diag(sums)[curves] / sums[-1, -1], np.abs(sums[-1, curves]) / sums[-1, -1]
    sizes = np.where(squares <= means, covariate_sizes(squares, means), np.sqrt(squares))
    weights = np.eye(len(cohort.terms.names))[curves] * sizes[:, None]
    times = cohort.spread_times(np.linspace(0.02, 0.98, 25), evenness=0)
    functionals = system.design.functionals(Estimand(weights, times))
    solved = system.design.coefficients(system.solve(functionals))
    greatest = np.einsum("ij,ij->j", functionals, solved).max(initial=0)
    return bool(_typical_weight(cohort) * greatest > 1 / ENOUGH_EVENTS)


def _typical_weight(cohort: Cohort) -> float:
    """The sampling weight that one event carries."""
    squares, total = cohort.reduce(_weight_sums)
    return squares / total


def _weight_sums(batch: Batch) -> tuple[float, float]:
    weights = batch.sampling_weights
    return (batch.n_rows,) * 2 if weights is None else (np.square(weights).sum(), weights.sum())


def _leverages_and_events(
    model: Linearization,
    predictors: Predictors,
    subject_pass: SubjectPass,
    unit: float,
    batch: Batch,
) -> tuple[Floats, Floats]:
    working = model.at(predictors, batch)
    # What one event tells of the linear predictor depends on the link.
    per_event = unit * model.event_scores(predictors, batch) ** 2
    leverages = subject_pass.row_leverages(working).clip(np.finfo(float).tiny, 1)
    with np.errstate(over="ignore"):  # a row whose covariates are all zero has no leverage
        return leverages, working.values(working.rows.weight) / per_event / leverages


def _fewest_events(
    model: Linearization,
    predictors: Predictors,
    subject_pass: SubjectPass,
    unit: float,
    batch: Batch,
) -> float:
    return float(_leverages_and_events(model, predictors, subject_pass, unit, batch)[1].min())


def _pseudo_weights(
    model: Linearization,
    predictors: Predictors,
    subject_pass: SubjectPass,
    unit: float,
    fades: bool,
    batch: Batch,
) -> Floats:
    leverages, events = _leverages_and_events(model, predictors, subject_pass, unit, batch)
    return unit / 2 * leverages * (np.maximum(1 - events / ENOUGH_EVENTS, 0) if fades else 1)


def _as_scores(model: Linearization, predictors: Predictors, unit: float, batch: Batch) -> Batch:
    """The batch whose weights are the variances of the pseudo-events' scores."""
    assert model.pseudo_events
    variances = unit * model.pseudo_events(batch) * model.event_scores(predictors, batch) ** 2
    return batch.working(batch.rows._replace(weight=Column(variances), divide_by_visits=False))
