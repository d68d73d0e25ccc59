"""Keeping curves from swinging in the gaps between visits.

Cross-validation scores only the observed times. Where visits scatter a little around a schedule, a
weak penalty lets each cluster's noise set the slope there, and the curve swings between clusters
at no cost to the score. These functions notice that, and size a second penalty against it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Mask

# Where a curve is examined in each gap. The first and the last are next to visits.
FRACTIONS = np.array([0, 0.25, 0.5, 0.75, 1])
# A curve is loose in a gap if its variance there is this many times that at the gap's ends,
LOOSE_RATIO = 2.25
# and also this share of the variance of one row.
LOOSE_SHARE = 0.1
# The gap penalty holds a curve to its chord as firmly as this many rows in the middle would.
ANCHOR_ROWS = 4
# A parabola that bulges by one from its chord has this penalty, whatever the gap's length.
PARABOLA_PENALTY = 64


@dataclass(frozen=True, eq=False)
class GapProfile:
    """One curve as [gap][fraction], scaled to the effect that it has on a typical row."""

    system: SplineSystem
    own: slice  # the curve's coefficients
    functionals: Floats  # of those, as [coefficient][time]
    with_bias: bool

    @property
    def values(self) -> Floats:
        return (self.system.coefficients[self.own] @ self.functionals).reshape(-1, len(FRACTIONS))

    @cached_property
    def variances(self) -> Floats:
        """Under the working model, where one row's is 1."""
        system, (size, n_times) = self.system, self.functionals.shape
        # Where the curve has fewer coefficients than times, it is quicker to solve for those.
        identity = np.eye(min(size, n_times))
        wanted, mix = (
            (identity, self.functionals) if size < n_times else (self.functionals, identity)
        )
        vectors = np.zeros((system.design.size, len(identity)))
        vectors[self.own] = wanted
        solved = system.solve(vectors)
        pulled = system.design.to_unknowns(vectors) if self.with_bias else system.times_gram(solved)
        return (solved.T @ pulled @ mix * mix).sum(axis=0).reshape(-1, len(FRACTIONS))

    @property
    def inside(self) -> Floats:
        return self.variances[:, 1:-1].max(axis=1)

    @property
    def at_ends(self) -> Floats:
        return self.variances[:, [0, -1]].max(axis=1)

    def is_loose(self, share: float = LOOSE_SHARE) -> bool:
        return bool((self.inside > np.maximum(LOOSE_RATIO * self.at_ends, share)).any())


def gap_profiles(
    system: SplineSystem, terms: Iterable[int], row_information: Floats, with_bias: bool = False
) -> dict[int, GapProfile]:
    """For those of the terms whose variable has gaps."""
    design, profiles = system.design, {}

    @cache
    def in_gaps(basis: Basis, axis: Cohort) -> Floats:
        return basis.matrix((axis.gaps[:, :1] + np.diff(axis.gaps) * FRACTIONS).ravel()).T

    for term in terms:
        if len((axis := system.cohort.along(term)).gaps):
            functionals = in_gaps(design.bases[term], axis) * np.sqrt(row_information[term])
            own = slice(*design.offsets[term : term + 2])
            profiles[term] = GapProfile(system, own, functionals, with_bias)
    return profiles


def anchoring_penalties(problem: PenalizedProblem) -> Floats:
    """Each curve's gap penalty that is worth `ANCHOR_ROWS` rows, in the caller's units."""
    has_gaps = [len(problem.cohort.along(term).gaps) > 0 for term in problem.curves]
    if not any(has_gaps):
        return np.zeros(len(has_gaps))
    sizes = problem.row_information / problem.cohort.units.covariate_scales**2
    return ANCHOR_ROWS / PARABOLA_PENALTY * sizes[problem.curves] * has_gaps


def swings(problem: PenalizedProblem, strengths: Floats, anchors: Floats) -> bool:
    """Whether some curve has a bulge in a gap that the data do not support.

    The curve must be less certain there than at the visits on either side, and the gap penalties
    `anchors` must move it visibly. Then it swings if it is less certain than a single row, or if
    the marginal likelihood prefers the fit with those penalties.
    """
    free, held = problem.system(strengths), problem.system(strengths, anchors)
    before, after = (gap_profiles(s, problem.curves, problem.row_information) for s in (free, held))
    noise, total = row_variances(problem, free)
    moved = []
    for term, profile in before.items():
        moves = np.abs(profile.values - after[term].values).max(axis=1)
        is_visible = moves > 0.1 * np.sqrt(total)
        if not is_visible.any():
            continue
        is_visible &= moves > 1.5 * np.sqrt(noise * profile.at_ends)
        if (is_visible & (profile.inside > 1.5 * profile.at_ends)).any():
            moved.append(profile)
    if not moved or any(profile.is_loose(share=1) for profile in moved):
        return bool(moved)
    return free.is_dense and _log_evidence(held) > _log_evidence(free)


def refit_anchors(problem: PenalizedProblem, strengths: Floats, allowed: Mask) -> Floats:
    """The gap penalties of a rougher refit, on which limits or tests rest.

    They are the fit's own, if it has any. Otherwise they are just enough to keep the refit's
    uncertainty in the gaps on the scale of the response.
    """
    anchors = anchoring_penalties(problem) * allowed
    if not anchors.any() or problem.gap_penalties[allowed].any():
        return problem.gap_penalties
    system = problem.system(strengths)
    noise, total = row_variances(problem, system)
    profiles = gap_profiles(system, problem.curves, problem.row_information).values()
    if not (noise and any(profile.is_loose(LOOSE_SHARE * total / noise) for profile in profiles)):
        return problem.gap_penalties
    return problem.gap_penalties + anchors * noise / total


def row_variances(problem: PenalizedProblem, system: SplineSystem) -> tuple[float, float]:
    """A row's variance about the fit, and about the model in which every term is constant."""
    fits = system, SplineSystem(problem.cohort, *problem.sums.of_constants())
    noise, total = (max(fit.penalised_loss, 0.0) / problem.cohort.n_rows for fit in fits)
    return noise, max(total, noise)


def _log_evidence(system: SplineSystem) -> float:
    """The log marginal likelihood, with the penalty as a prior and the variance profiled out."""
    assert system.penalty is not None
    design = system.design
    penalty = design.square(system.penalty)
    whole = penalty + design.square(design.centred(system.total.grams)[0])
    held = np.flatnonzero(np.diag(penalty))
    occam = _log_determinant(whole) - _log_determinant(penalty[np.ix_(held, held)])
    freedom = system.cohort.n_rows - (design.size - len(held))
    return -(freedom * np.log(max(system.penalised_loss, np.finfo(float).tiny)) + occam) / 2


def _log_determinant(matrix: Floats) -> float:
    scales = np.sqrt(np.diag(matrix))
    return float(np.linalg.slogdet(matrix / np.outer(scales, scales))[1] + 2 * np.log(scales).sum())
