"""Setting up a smoothing spline's problem, and the searches that choose its knots and penalties."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.settings import resolve_folds
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import mesh_of
from vcfast._estimators.spline.diagnose import no_usable_candidate, singular_design
from vcfast._estimators.spline.gaps import anchoring_penalties
from vcfast._estimators.spline.knots import KnotPlacer
from vcfast._estimators.spline.lone import find_lone_subjects
from vcfast._estimators.spline.marginal import MarginalSearch
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.penalty_search import CrossValidation, PenaltySearch
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.system import Factors, SplineSystem
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Floats, Mask

LEAST_AUTO_KNOTS = 12
MOST_AUTO_KNOTS = 500
# With this many subjects, finer knots lower the cross-validation score by about as much as they
# change the squared residuals, and seldom by more than this many times that.
LEAST_SCREENED, SCREENING_MARGIN = 200, 3


class Settings(NamedTuple):
    """The first three are for each curve, in the caller's units."""

    knots: dict[int, Any]
    penalties: Floats  # NaN where they are to be chosen
    gap_penalties: Floats
    cv: str | int
    by_likelihood: bool
    trusts_covariance: bool
    skipped: tuple[object, ...] = ()  # the subjects that cross-validation cannot leave out


def given_problem(cohort: Cohort, settings: Settings) -> PenalizedProblem:
    return _problem(cohort, _bases(cohort, settings.knots, first_knot_count(cohort)), settings)


def search_penalties(
    cohort: Cohort, settings: Settings, automatic: Mask, notes: list[str]
) -> PenaltySearch:
    """`automatic` marks the curves that may be given a gap penalty."""
    # Knots that the caller placed may lie among the stray visits, so those then stay.
    placed = any(isinstance(knots, tuple) for knots in settings.knots.values())
    usual = cohort if placed else cohort.without_strays
    search = _first_search(usual, settings, notes)

    problem = search.problem
    anchors = np.where(automatic, anchoring_penalties(problem), settings.gap_penalties)
    if (anchors != problem.gap_penalties).any() and search.swings(anchors):
        notes.clear()
        settings = settings._replace(gap_penalties=anchors, skipped=problem.skipped)
        search = _search_growing(usual, settings, search.folds, notes)
        notes.append(
            f"The curves that {search.criterion} first chose {search.fault} between the visits, "
            "so a second penalty keeps them near straight lines where there are no data."
        )
    search.may_anchor = automatic
    if usual is not cohort:
        bases = {
            term: basis if cohort.terms.smooth[term] else basis.extended(cohort.time_range)
            for term, basis in search.problem.bases.items()
        }
        search.whole = _problem(cohort, bases, settings)

    at_edge = np.array(list(settings.knots))[search.at_lower_edge]
    if unpenalised := [cohort.terms.names[term] for term in at_edge]:
        notes.append(
            f"The penalty of {listed(unpenalised)} is at the lower edge of its range, so "
            "only the knots smooth the curve."
        )
    return search


def _first_search(cohort: Cohort, settings: Settings, notes: list[str]) -> PenaltySearch:
    if settings.by_likelihood:
        return _search_growing(cohort, settings, None, notes)
    folds = resolve_folds(settings.cv, cohort)
    # A fold may hold all of the few subjects that identify a term.
    for attempt in (folds, None) if folds and settings.cv == "auto" else (folds,):
        search = _search_growing(cohort, settings, attempt, notes)
        if math.isfinite(search.loss):
            return search
    lines = search.problem.unpenalised(search.strengths)
    system = SplineSystem(cohort, lines, search.problem.sums.total(lines))
    if not attempt and (lone := find_lone_subjects(system, system.score_sums(deleted=True))):
        search = _search_growing(cohort, settings._replace(skipped=lone.subjects), None, notes)
        if math.isfinite(search.loss):
            return search
    raise no_usable_candidate(system, attempt)


def _search_growing(
    cohort: Cohort, settings: Settings, folds: int | None, notes: list[str]
) -> PenaltySearch:
    """Search, and double the automatic knots for as long as the curves clearly need more."""
    count, start = first_knot_count(cohort), None
    search: PenaltySearch
    while True:
        bases = _bases(cohort, settings.knots, count)
        if settings.by_likelihood:
            problem = _problem(cohort, bases, settings)
            given = settings.penalties / problem.caller_units()
            search = marginal = MarginalSearch(problem, given, settings.trusts_covariance)
            marginal.run(start)
            cramped = {term: settings.knots[term] for term in marginal.cramped_terms}
            needs_more = _can_grow(bases, _bases(cohort, cramped, 2 * count + 1))
        else:
            finer = _bases(cohort, settings.knots, 2 * count + 1)
            sums = RowSums(cohort, _mesh(cohort, bases, finer), 3, folds)
            sums.share_pass(finer)
            problem = _problem(cohort, bases, settings, sums)
            search = CrossValidation(problem, settings.penalties / problem.caller_units(), folds)
            if _folds_identify(problem, settings.penalties):
                search.run(start)
            needs_more = (
                _can_grow(bases, finer) and math.isfinite(search.loss) and _gains(search, finer)
            )
        if not needs_more:
            return search
        if 2 * count + 1 > MOST_AUTO_KNOTS:
            notes.append(f"The automatic knots stopped at {count}, though more would fit better.")
            return search
        count, start = 2 * count + 1, search.strengths


def _can_grow(bases: Mapping[int, Basis], finer: Mapping[int, Basis]) -> bool:
    return any(basis.size != bases[term].size for term, basis in finer.items())


def _gains(search: PenaltySearch, finer: Mapping[int, Basis]) -> bool:
    """Whether the finer bases clearly lower the cross-validation score."""
    problem, cohort, strengths = search.problem, search.problem.cohort, search.strengths
    fine, coarse_fit = problem.with_bases(finer), problem.system(strengths)
    # In units of the error variance, what the finer basis gains is the coarser one's bias.
    variance = (search.loss + 1e-12 * problem.total.squares[0]) / cohort.n_rows
    clear = variance * (4 + 0.2 * coarse_fit.edf.sum())
    if cohort.n_subjects >= LEAST_SCREENED and problem.sums.are_moments():
        fine_fit = fine.system(strengths)
        fall = _squared_residuals(coarse_fit) - _squared_residuals(fine_fit)
        if fine_fit.regular and SCREENING_MARGIN * abs(fall) < clear:
            return False
    return bool(search.loss - fine.cv_loss(strengths) > clear)


def _squared_residuals(system: SplineSystem) -> float:
    return system.penalised_loss - system.roughness(system.unknowns)


def first_knot_count(cohort: Cohort) -> int:
    # Approximation error falls as the fourth power of the spacing and noise as the square root
    # of the rows, so any exponent above 1/8 makes the first vanish beside the second.
    return max(LEAST_AUTO_KNOTS, round(3 * cohort.n_rows ** (1 / 7)))


def _bases(cohort: Cohort, knots: Mapping[int, Any], auto_count: int) -> dict[int, Basis]:
    placers = KnotPlacer.by_term(cohort)

    def basis_for(placer: KnotPlacer, setting: Any) -> Basis:
        if setting == "auto":
            return placer.following_data(auto_count)
        basis = placer.at_all_times() if setting == "all" else placer.basis(setting, 3)
        if (np.diff(basis.interior) == 0).any():
            raise InputError("The knots of a smoothing spline must be distinct.")
        return basis

    def shared(term: int, setting: Any) -> Basis:
        find = partial(basis_for, placers[term], setting)
        return cohort.along(term).remembered(("basis", setting, auto_count), find)

    return {term: shared(term, setting) for term, setting in knots.items()}


def _mesh(cohort: Cohort, *choices: Mapping[int, Basis]) -> Floats:
    bases = [basis for choice in choices for basis in choice.values()]
    return mesh_of([Basis.polynomial(cohort.time_range, 0), *bases])


def _problem(
    cohort: Cohort, bases: Mapping[int, Basis], settings: Settings, sums: RowSums | None = None
) -> PenalizedProblem:
    sums, plain = sums or RowSums(cohort, _mesh(cohort, bases), 3), settings.by_likelihood
    problem = PenalizedProblem(cohort, bases, sums, settings.gap_penalties, settings.skipped, plain)
    lines = problem.unpenalised(settings.penalties)
    if not SplineSystem(cohort, lines, sums.total(lines, plain)).regular:
        raise singular_design(cohort, lines)
    return problem


def _folds_identify(problem: PenalizedProblem, given: Floats) -> bool:
    if problem.sums.n_sets == 1:
        return True
    lines = problem.unpenalised(given)
    others = problem.sums.equations(lines).complements()
    return bool(Factors.of(lines, others.grams, None, problem.cohort.threads).regular.all())
