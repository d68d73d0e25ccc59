"""Smoothing splines (Hoover, Rice, Wu and Yang 1998)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from vcfast._errors import IdentificationError, InputError, choose, is_real, listed
from vcfast._estimator import (
    Fitted,
    Method,
    by_name,
    check_cv,
    check_per_term,
    per_curve,
    resolve_folds,
)
from vcfast._input.cohort import Cohort
from vcfast._input.terms import Terms
from vcfast._spline.basis import Basis
from vcfast._spline.design import mesh_of
from vcfast._spline.diagnose import no_usable_candidate, singular_design
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.knots import KnotPlacer, Knots, check_knots
from vcfast._spline.penalty import PenalizedProblem
from vcfast._spline.penalty_search import PenaltySearch
from vcfast._spline.sums import RowSums
from vcfast._spline.system import Factors, SplineSystem
from vcfast._types import Floats

LEAST_AUTO_KNOTS = 12
MOST_AUTO_KNOTS = 500


@dataclass(frozen=True)
class SmoothingSpline(Method):
    """Cubic splines that minimise ``Σ w (y - x'β)² + Σ λ ∫ β''²``, with one λ a curve.

    ``penalty`` and ``knots`` take one value or a dict keyed by term. Terms that a dict leaves
    out take the default.

    Parameters
    ----------
    penalty : "cv" or float
        λ in the units of the data, where dates count in days. Infinity gives a straight line.
        ``"cv"`` chooses all of them jointly.
    knots : "auto", "all", int or sequence of times
        ``"auto"`` uses more knots as the data grow, and ``"all"`` one at every distinct time. A
        count is of evenly spaced interior knots.
    cv : "auto", "subject" or int
        Leave out one subject at a time, or this many folds of subjects. ``"auto"`` does the
        first up to 20,000 rows or 50 subjects, and uses ten folds beyond.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> method = vc.SmoothingSpline(penalty={"x3": float("inf")})
    >>> fit = vc.fit("y ~ x1 + x2 + x3", data, subject="id", time="t", method=method)
    >>> print(fit.edf["x3"].round(6))
    2.0
    """

    penalty: str | float | Mapping[str, str | float] = "cv"
    knots: Knots | Mapping[str, Knots] = "auto"
    cv: str | int = "auto"

    def __post_init__(self) -> None:
        knots = check_per_term(self.knots, lambda knots: check_knots(knots, ("auto", "all")))
        object.__setattr__(self, "knots", knots)
        object.__setattr__(self, "penalty", check_per_term(self.penalty, _check_penalty))
        check_cv(self.cv)

    def _searches(self, terms: Terms) -> bool:
        return "cv" in per_curve("penalty", self.penalty, "cv", terms).values()

    def _fit(self, cohort: Cohort) -> Fitted:
        terms = cohort.terms
        penalties = per_curve("penalty", self.penalty, "cv", terms)
        knots = per_curve("knots", self.knots, "auto", terms)
        given = np.array([np.nan if value == "cv" else value for value in penalties.values()])
        notes: list[str] = []

        search, cv = None, self.cv
        if np.isnan(given).any():
            search = self._search(cohort, knots, given, notes)
            problem, strengths, cv = search.problem, search.strengths, search.folds or "subject"
        else:
            bases = _bases(cohort, knots, _first_count(cohort))
            problem = _problem(cohort, bases, RowSums(cohort, _mesh(cohort, bases), 3), given)
            strengths = given / problem.caller_units()
        system = problem.system(strengths)
        if not system.regular:
            raise IdentificationError(
                "The penalty is too weak to determine the curves between these knots. Raise it, "
                "or use fewer knots."
            )

        chosen = np.where(np.isnan(given), strengths * problem.caller_units(), given)
        penalty = by_name(dict(zip(penalties, chosen.tolist(), strict=True)), terms)
        for term, basis in problem.bases.items():
            if knots[term] == "auto":
                knots[term] = tuple(cohort.along(term).timescale.decode(basis.interior))
        counts = {term: len(basis.interior) for term, basis in problem.bases.items()}
        return Fitted(
            SplineEstimate(system, problem.unpenalised(strengths)),
            replace(self, penalty=penalty, knots=by_name(knots, terms), cv=cv),
            "Smoothing splines",
            {"knots": by_name(counts, terms), "penalty": penalty},
            search,
            notes,
        )

    def _smoothest(self, cohort: Cohort) -> "SmoothingSpline":
        given = per_curve("penalty", self.penalty, "cv", cohort.terms)
        lines = {term: math.inf if penalty == "cv" else penalty for term, penalty in given.items()}
        return replace(self, penalty=by_name(lines, cohort.terms))

    def _search(
        self, cohort: Cohort, knots: dict[int, Any], given: Floats, notes: list[str]
    ) -> PenaltySearch:
        folds = resolve_folds(self.cv, cohort)
        # A fold may hold all of the few subjects that identify a term.
        for attempt in (folds, None) if folds and self.cv == "auto" else (folds,):
            search = _search_growing(cohort, knots, given, attempt, notes)
            if math.isfinite(search.loss):
                break
        else:
            lines = search.problem.unpenalised(search.strengths)
            total = search.problem.sums.equations(lines).total()
            raise no_usable_candidate(SplineSystem(cohort, lines, total), attempt)

        unpenalised = [cohort.terms.names[t] for t in np.array(list(knots))[search.at_lower_edge]]
        if unpenalised:
            notes.append(
                f"The penalty of {listed(unpenalised)} is at the lower edge of its range, so "
                "only the knots smooth the curve."
            )
        return search


def _check_penalty(penalty: Any) -> str | float:
    if isinstance(penalty, str):
        return choose("penalty", penalty, ("cv",))
    if not (is_real(penalty) and penalty >= 0):
        raise InputError(
            f"penalty must be 'cv', a number from 0 to infinity, or a dict, not {penalty!r}."
        )
    return float(penalty)


def _search_growing(
    cohort: Cohort, knots: dict[int, Any], given: Floats, folds: int | None, notes: list[str]
) -> PenaltySearch:
    """Search, and double the automatic knots for as long as that clearly lowers the score."""
    count, start = _first_count(cohort), None
    while True:
        bases, finer = (_bases(cohort, knots, n) for n in (count, 2 * count + 1))
        sums = RowSums(cohort, _mesh(cohort, bases, finer), 3, folds)
        problem = _problem(cohort, bases, sums, given)
        search = PenaltySearch(problem, given / problem.caller_units(), folds)
        if _folds_identify(problem, given):
            search.run(start)
        if math.isinf(search.loss) or all(finer[t].size == bases[t].size for t in bases):
            return search
        finer_loss, _ = PenalizedProblem(cohort, finer, sums).cv_loss(search.strengths, False)
        # In units of the error variance, what the finer basis gains is the coarser one's bias.
        gain = cohort.n_rows * (search.loss - finer_loss)
        allowance = 4 + 0.2 * problem.system(search.strengths).edf.sum()
        if gain <= allowance * (search.loss + 1e-12 * problem.total.squares[0]):
            return search
        if 2 * count + 1 > MOST_AUTO_KNOTS:
            notes.append(f"The automatic knots stopped at {count}, though more would fit better.")
            return search
        count, start = 2 * count + 1, search.strengths


def _first_count(cohort: Cohort) -> int:
    # Approximation error falls as the fourth power of the spacing and noise as the square root
    # of the rows, so any exponent above 1/8 makes the first vanish beside the second.
    return max(LEAST_AUTO_KNOTS, round(3 * cohort.n_rows ** (1 / 7)))


def _bases(cohort: Cohort, knots: Mapping[int, Any], auto_count: int) -> dict[int, Basis]:
    placers = KnotPlacer.by_term(cohort)

    @cache
    def basis_for(placer: KnotPlacer, setting: Any) -> Basis:
        if setting == "auto":
            return placer.following_data(auto_count)
        basis = placer.at_all_times() if setting == "all" else placer.basis(setting, 3)
        if (np.diff(basis.interior) == 0).any():
            raise InputError("The knots of a smoothing spline must be distinct.")
        return basis

    return {term: basis_for(placers[term], setting) for term, setting in knots.items()}


def _mesh(cohort: Cohort, *choices: Mapping[int, Basis]) -> Floats:
    bases = [basis for choice in choices for basis in choice.values()]
    return mesh_of([Basis.over(cohort.time_range, 0), *bases])


def _problem(
    cohort: Cohort, bases: Mapping[int, Basis], sums: RowSums, given: Floats
) -> PenalizedProblem:
    problem = PenalizedProblem(cohort, bases, sums)
    lines = problem.unpenalised(given)
    if not SplineSystem(cohort, lines, sums.equations(lines).total()).regular:
        raise singular_design(cohort, lines)
    return problem


def _folds_identify(problem: PenalizedProblem, given: Floats) -> bool:
    lines = problem.unpenalised(given)
    by_fold = problem.sums.equations(lines)
    return len(by_fold.rhs) == 1 or bool(
        Factors.of(lines, by_fold.complements().grams, None, problem.cohort.threads).regular.all()
    )
