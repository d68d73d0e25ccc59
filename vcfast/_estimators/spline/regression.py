"""Regression splines (Huang, Wu and Zhou 2004)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from vcfast._core import kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Fitted
from vcfast._estimators.settings import by_name, check_cv, check_per_term, per_curve, resolve_folds
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.diagnose import no_usable_candidate, singular_design
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.knot_search import Candidates, KnotSearch
from vcfast._estimators.spline.knots import KnotPlacer, Knots, check_knots
from vcfast._estimators.spline.lone import find_lone_subjects
from vcfast._estimators.spline.method import SplineMethod
from vcfast._estimators.spline.system import SplineSystem
from vcfast._formula.terms import Terms
from vcfast._support.errors import choose, listed, whole_number

MOST_SEARCHED_KNOTS = 200
# With max_knots=None the range starts at the first of these and widens while its edge is best.
WIDENING_RANGES = (10, 20, 40)


@dataclass(frozen=True)
class RegressionSpline(SplineMethod):
    """The regression spline estimator, for the ``method`` of :func:`fit`.

    Each curve is an unpenalised B-spline with knots of its own. `knots`, `degree` and `max_knots`
    take one value for all the terms, or a dict keyed by term. Terms that a dict leaves out take the
    default.

    Parameters
    ----------
    knots : "cv", int, sequence of times or dict, optional
        The number of interior knots, or their positions. The default, ``"cv"``, chooses the number
        by cross-validation.
    degree : int or dict, optional
        The degree of the polynomial pieces, from 0 (steps) to 5, and 3 by default.
    placement : {"uniform", "quantile"}, optional
        Whether a number of knots is spaced evenly (the default) or at quantiles of the times.
    max_knots : int or dict, optional
        The most knots that cross-validation tries. By default the limit is 10, and is raised as far
        as 40 while the best number lies at the limit.
    search : {"auto", "coordinate", "exhaustive"}, optional
        How the numbers of knots are searched. ``"exhaustive"`` tries every combination, and
        ``"coordinate"`` improves one term at a time. The default, ``"auto"``, is exhaustive if
        there are at most 256 combinations.
    cv : {"auto", "subject"} or int, optional
        What cross-validation leaves out: each subject in turn, or each of this many folds of
        subjects. The default, ``"auto"``, leaves out single subjects if there are at most 20,000
        rows or at most 50 subjects, and otherwise uses ten folds.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> method = vc.RegressionSpline(knots={"Intercept": 1, "x1": 5})
    >>> vc.fit("y ~ x1", data, subject="id", time="t", method=method).edf.tolist()
    [5.0, 9.0]
    """

    knots: Knots | Mapping[str, Knots] = "cv"
    degree: int | Mapping[str, int] = 3
    placement: str = "uniform"
    max_knots: int | Mapping[str, int] | None = None
    search: str = "auto"
    cv: str | int = "auto"

    def __post_init__(self) -> None:
        checks: dict[str, Callable[[Any], Any]] = {
            "knots": lambda knots: check_knots(knots, ("cv",)),
            "degree": lambda degree: whole_number("degree", degree, 0, kernels.MAX_DEGREE),
        }
        if self.max_knots is not None:
            checks["max_knots"] = lambda n: whole_number("max_knots", n, 0, MOST_SEARCHED_KNOTS)
        for name, check in checks.items():
            object.__setattr__(self, name, check_per_term(getattr(self, name), check))
        choose("placement", self.placement, ("uniform", "quantile"))
        choose("search", self.search, ("auto", "coordinate", "exhaustive"))
        check_cv(self.cv)

    def _searches(self, terms: Terms) -> bool:
        return "cv" in per_curve("knots", self.knots, "cv", terms).values()

    def _fit(self, cohort: Cohort) -> Fitted[SplineEstimate]:
        terms = cohort.terms
        knots = per_curve("knots", self.knots, "cv", terms)
        degrees = per_curve("degree", self.degree, 3, terms)
        notes: list[str] = []

        search, cv = None, self.cv
        if "cv" in knots.values():
            search = self._search(cohort, notes)
            if broken_line := self._broken_line(cohort, search):
                return broken_line
            candidates, best = search.candidates, search.path.best
            knots |= dict(zip(candidates.degrees, best, strict=True))
            degrees |= candidates.degrees
            system, cv = candidates.system(best), search.folds or "subject"
        else:
            system = SplineSystem.of(cohort, SplineDesign.for_curves(cohort, self._fixed(cohort)))
        if not system.regular:
            raise singular_design(cohort, system.design)

        common = set(degrees.values())
        degree = common.pop() if len(common) == 1 else by_name(degrees, terms)
        counts = {term: len(system.design.bases[term].interior) for term in knots}
        estimate, title = SplineEstimate(system), "Regression splines"
        method = replace(self, knots=by_name(knots, terms), degree=degree, cv=cv)
        smoothing = {"knots": by_name(counts, terms), "degree": by_name(degrees, terms)}
        return Fitted(estimate, method, title, smoothing, search, notes, refits=search)

    def _broken_line(self, cohort: Cohort, search: KnotSearch) -> Fitted[SplineEstimate] | None:
        """A fit that follows very uneven visits better than the search's cubic pieces, if any."""
        if self.degree != 3 or search.candidates.suit_the_gaps(search.path):
            return None
        fitted = replace(self, degree=1, placement="quantile")._fit(cohort)
        assert isinstance(fitted.search, KnotSearch)
        if fitted.search.path.least_loss >= search.path.least_loss:
            return None
        note = (
            "The visits are too uneven for cubic pieces, which would swing where there are no "
            "data. So the curves are straight between knots at quantiles of the times."
        )
        return replace(fitted, notes=[*fitted.notes, note])

    def _shared_search(self, cohort: Cohort) -> tuple[Candidates, str] | None:
        if not self._searches(cohort.terms) or resolve_folds(self.cv, cohort) or cohort.strays:
            return None
        return self._candidates(cohort, [])[0], self.search

    def _smoothest(self, cohort: Cohort) -> "RegressionSpline":
        return replace(self, max_knots=0)

    def _fixed(self, cohort: Cohort) -> dict[int, Basis]:
        knots = per_curve("knots", self.knots, "cv", cohort.terms)
        degrees = per_curve("degree", self.degree, 3, cohort.terms)
        placers = KnotPlacer.by_term(cohort, self.placement)
        return {t: placers[t].basis(knots[t], degrees[t]) for t in knots if knots[t] != "cv"}

    def _candidates(self, cohort: Cohort, notes: list[str]) -> tuple[Candidates, dict[int, int]]:
        """With the degrees lowered that the times cannot support, and the knots that they can."""
        fixed, degrees, room = self._fixed(cohort), {}, {}
        for term, degree in per_curve("degree", self.degree, 3, cohort.terms).items():
            if term in fixed:
                continue
            degrees[term], room[term] = degree, MOST_SEARCHED_KNOTS + 1
            times = cohort.along(term).distinct_times(MOST_SEARCHED_KNOTS + degree + 1)
            if times is not None and cohort.along(term).period:
                room[term] = len(times) - 1
            elif times is not None:
                degrees[term] = min(degree, len(times) - 1)
                room[term] = len(times) - degrees[term] - 1
                note = f"{len(times)} distinct times allow a degree of only {degrees[term]}."
                if degrees[term] < degree and note not in notes:
                    notes.append(note)
        given = per_curve("max_knots", self.max_knots, None, cohort.terms)
        limits = dict.fromkeys(
            tuple(min(most if given[t] is None else given[t], room[t]) for t in degrees)
            for most in WIDENING_RANGES
        )
        return Candidates(cohort, self.placement, fixed, degrees, list(limits)), room

    def _search_around_lone_subjects(self, candidates: Candidates, folds: int | None) -> KnotSearch:
        system = candidates.system((0,) * len(candidates.degrees))
        can_pass = system.regular and not folds
        if can_pass and (lone := find_lone_subjects(system, system.score_sums(deleted=True))):
            search = KnotSearch(candidates, self.search, None, lone.subjects)
            if search.path.found_any:
                return search
        raise no_usable_candidate(system, folds)

    def _search(self, cohort: Cohort, notes: list[str]) -> KnotSearch:
        candidates, room = self._candidates(cohort, notes)
        folds = resolve_folds(self.cv, cohort)
        # A fold may hold all of the few subjects that identify a term.
        for attempt in (folds, None) if folds and self.cv == "auto" else (folds,):
            search = KnotSearch(candidates, self.search, attempt)
            if search.path.found_any:
                break
        else:
            search = self._search_around_lone_subjects(candidates, attempt)

        at_edge = [
            cohort.terms.names[term]
            for term, count, limit in zip(room, search.path.best, search.path.most, strict=True)
            if count == limit < room[term]
        ]
        if at_edge:
            notes.append(
                f"The knots of {listed(at_edge)} are at the edge of the range searched. Raise "
                "max_knots to look further."
            )
        return search
