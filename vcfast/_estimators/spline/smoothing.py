"""Smoothing splines (Hoover, Rice, Wu and Yang 1998)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Fitted
from vcfast._estimators.settings import by_name, check_cv, check_per_term, per_curve
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.knots import Knots, check_knots
from vcfast._estimators.spline.method import SplineMethod
from vcfast._estimators.spline.smoothing_search import Settings, given_problem, search_penalties
from vcfast._formula.terms import Terms
from vcfast._support.errors import IdentificationError, InputError, choose, is_real

CRITERIA = ("cv", "reml")


@dataclass(frozen=True)
class SmoothingSpline(SplineMethod):
    """The smoothing spline estimator, which is the default ``method`` of :func:`fit`.

    The curves are cubic splines that minimise ``Σ w (y - x'β)² + Σ λ ∫ β''²``, where w is a row's
    weight and each curve has its own penalty λ. `penalty`, `knots` and `gap_penalty` take one value
    for all the terms, or a dict keyed by term. Terms that a dict leaves out take the default.

    Parameters
    ----------
    penalty : {"cv", "reml"}, float or dict, optional
        The penalty λ in the units of the data, with dates measured in days. Infinity gives a
        straight line. The default, ``"cv"``, chooses all the penalties jointly by cross-validation.
        ``"reml"`` chooses them by restricted marginal likelihood, and gives confidence limits that
        are centred on the estimate. A dict with ``"reml"`` in it uses that for terms left out.
    knots : {"auto", "all"}, int, sequence of times or dict, optional
        The interior knots. The default, ``"auto"``, uses more knots as the data grow, and ``"all"``
        puts one at every distinct time. A number gives that many evenly spaced knots, and a
        sequence gives their positions.
    cv : {"auto", "subject"} or int, optional
        What cross-validation leaves out: each subject in turn, or each of this many folds of
        subjects. The default, ``"auto"``, leaves out single subjects if there are at most 20,000
        rows or at most 50 subjects, and otherwise uses ten folds.
    gap_penalty : "auto", float or dict, optional
        The multiplier κ of a second penalty, ``κ Σ g³ ∫ β''²``, which is summed over the gaps
        between visits, where g is a gap's length. The default, ``"auto"``, adds it only if the
        chosen curves swing widely in the gaps. Zero turns it off.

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
    gap_penalty: str | float | Mapping[str, str | float] = "auto"

    _spans_strays = True

    def __post_init__(self) -> None:
        knots = check_per_term(self.knots, lambda knots: check_knots(knots, ("auto", "all")))
        object.__setattr__(self, "knots", knots)
        for name, words in {"penalty": CRITERIA, "gap_penalty": ("auto",)}.items():
            checked = check_per_term(getattr(self, name), partial(_check_penalty, name, words))
            object.__setattr__(self, name, checked)
        check_cv(self.cv)
        if self._criterion == "reml" and "cv" in self._penalty_values:
            raise InputError("penalty mixes 'cv' and 'reml'. One criterion must choose them all.")
        if self._criterion == "reml" and self.cv != "auto":
            raise InputError(f"cv={self.cv!r} does not apply to penalty='reml'. Drop one of them.")

    @property
    def _penalty_values(self) -> list[str | float]:
        return list(self.penalty.values()) if isinstance(self.penalty, Mapping) else [self.penalty]

    @property
    def _criterion(self) -> str:
        return "reml" if "reml" in self._penalty_values else "cv"

    def _penalties(self, terms: Terms) -> dict[int, float]:
        """NaN for those that are to be chosen."""
        values = per_curve("penalty", self.penalty, self._criterion, terms)
        return {term: math.nan if value in CRITERIA else value for term, value in values.items()}

    def _searches(self, terms: Terms) -> bool:
        return any(map(math.isnan, self._penalties(terms).values()))

    def _fit_trusting(self, cohort: Cohort) -> Fitted[SplineEstimate]:
        return self._fit(cohort, trusts_covariance=True)

    def _fit(self, cohort: Cohort, trusts_covariance: bool = False) -> Fitted[SplineEstimate]:
        terms, by_likelihood = cohort.terms, self._criterion == "reml"
        penalties = self._penalties(terms)
        knots = per_curve("knots", self.knots, "auto", terms)
        in_gaps = per_curve("gap_penalty", self.gap_penalty, "auto", terms)
        given = np.array(list(penalties.values()))
        gap_penalties = np.array([0 if value == "auto" else value for value in in_gaps.values()])
        settings = Settings(knots, given, gap_penalties, self.cv, by_likelihood, trusts_covariance)
        notes: list[str] = []

        search, cv = None, self.cv
        if np.isnan(given).any():
            automatic = np.isnan(given) & [value == "auto" for value in in_gaps.values()]
            search = search_penalties(cohort, settings, automatic, notes)
            problem, cv = search.whole, cv if by_likelihood else search.folds or "subject"
            strengths = search.for_whole(search.strengths)
        else:
            problem = given_problem(cohort, settings)
            strengths = given / problem.caller_units()
        system = problem.system(strengths)
        if not system.regular:
            raise IdentificationError(
                "The penalty is too weak to determine the curves between these knots. Raise it, "
                "or use fewer knots."
            )

        system.known_deleted_loss = search.deleted_loss if search else None
        chosen = np.where(np.isnan(given), strengths * problem.caller_units(), given)
        penalty = by_name(dict(zip(penalties, chosen.tolist(), strict=True)), terms)
        for term, basis in problem.bases.items():
            if knots[term] == "auto":
                knots[term] = cohort.along(term).timescale.listed(basis.interior)
        counts = {term: len(basis.interior) for term, basis in problem.bases.items()}
        method = replace(self, penalty=penalty, knots=by_name(knots, terms), cv=cv)
        if problem.gap_penalties.any():
            sizes = dict(zip(penalties, problem.gap_penalties.tolist(), strict=True))
            method = replace(method, gap_penalty=by_name(sizes, terms))
        estimate = SplineEstimate(system, problem.unpenalised(strengths))
        shown = {"knots": by_name(counts, terms), "penalty": penalty}
        refits = search.refits(estimate) if search else None
        return Fitted(estimate, method, "Smoothing splines", shown, search, notes, refits)

    def _smoothest(self, cohort: Cohort) -> "SmoothingSpline":
        given = self._penalties(cohort.terms).items()
        lines = {term: math.inf if math.isnan(penalty) else penalty for term, penalty in given}
        return replace(self, penalty=by_name(lines, cohort.terms))


def _check_penalty(name: str, words: tuple[str, ...], penalty: Any) -> str | float:
    if isinstance(penalty, str):
        return choose(name, penalty, words)
    if not (is_real(penalty) and penalty >= 0 and (name == "penalty" or penalty < math.inf)):
        number = "a number from 0 to infinity" if name == "penalty" else "a finite number from 0"
        options = ", ".join(map(repr, words))
        raise InputError(f"{name} must be {options}, {number}, or a dict, not {penalty!r}.")
    return float(penalty)
