"""Choosing the penalties by restricted marginal likelihood (REML).

The penalty is a prior on each curve's curvature. With the other penalties held, one
eigendecomposition gives the likelihood along a curve's whole range of penalties, so the search
takes each curve's global maximum in turn. It reads no rows, and runs in the core's marginal.c.

The likelihood believes the working covariance. Where that is wrong, as independence usually is,
the subjects' own scores show by what factor it misjudges the variance of a curve's bends. The
likelihood of that curve is then given this factor as its dispersion.
"""

import math
from functools import partial

import numpy as np
import pandas as pd

from vcfast._core import Marginals, kernels
from vcfast._data.cohort import Cohort
from vcfast._data.leverage import covariate_sizes
from vcfast._estimators.spline.bias_aware import BiasAwareRefits
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.gaps import ANCHOR_ROWS, gap_profiles
from vcfast._estimators.spline.marginal_profile import Profile
from vcfast._estimators.spline.penalty import STRAIGHT, PenalizedProblem
from vcfast._estimators.spline.penalty_search import PenaltySearch
from vcfast._estimators.spline.subject_pass import ScoreSums
from vcfast._support.blas import serial_blas
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError
from vcfast._support.limits import check_limit
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats
from vcfast._variance.representatives import MOST_UNSAMPLED

MOST_COEFFICIENTS = 4000


class MarginalSearch(PenaltySearch):
    """With `is_trusted`, the working covariance is taken to be right."""

    criterion, fault = "REML", "were free to swing"

    def __init__(self, problem: PenalizedProblem, given: Floats, is_trusted: bool) -> None:
        super().__init__(problem, given, None)
        check_limit(
            problem.design.size, MOST_COEFFICIENTS, "coefficients for penalty='reml'",
            "Use fewer knots or terms.",
        )  # fmt: skip
        self._is_trusted = is_trusted
        self._profiles: dict[int, Profile] = {}
        self._positions = np.flatnonzero(self._free).tolist()
        n_free = int(problem.unpenalised(given).freedoms.sum())
        self.n_contrasts = max(problem.cohort.n_rows - n_free, 1)
        self.penalties = problem.penalties(given, self._lower, problem.total.grams[0])

    def run(self, start: Floats | None = None) -> None:
        middle = np.exp((self._lower + self._upper) / 2)
        self.strengths = self._with_given(middle if start is None else start[self._free])
        with progress_bar(self.problem.cohort.progress, "Choosing penalties") as advance:
            found = self._ascend(None)
            advance(1)
            if not self._is_trusted:
                found = self._ascend(self._pilot_meat())
                advance(1)
        self._profiles = dict(
            zip(self._positions, Profile.each(self.penalties, found), strict=True)
        )
        self.loss = self.problem.system(self.strengths).penalised_loss

    @property
    def cramped_terms(self) -> set[int]:
        """Those that need more knots."""
        curves = self.problem.curves
        if 2 * self.problem.design.size > MOST_COEFFICIENTS:
            return set()
        count = len(self._profiles)
        return {curves[at] for at, own in self._profiles.items() if own.is_cramped(count)}

    def _ascend(self, meat: Floats | None) -> Marginals:
        cohort, design = self.problem.cohort, self.problem.design
        found = kernels.maximize_marginal(
            self.penalties,
            self.strengths[self._free],
            self.n_contrasts,
            cohort.threads,
            meat=None if meat is None else design.to_unknowns(design.to_unknowns(meat).T),
            n_units=cohort.n_subjects,
            lines=self._lines,
        )
        if found is None:
            raise IdentificationError(
                "The given penalties are too weak to determine the curves between these knots. "
                "Raise them, or use fewer knots."
            )
        self.strengths = self._with_given(found.strengths)
        return found

    @cached_property
    def _lines(self) -> Floats | None:
        """The level and trend of each curve over the rows, as [curve][2][unknown].

        Subjects who bend as they rise, as in growth, tie these to the curvature. A penalty would
        then shrink the whole curve toward zero. Subjects who stay straight make no such tie.
        """
        problem, design = self.problem, self.problem.design
        if not _lets_subjects_bend(problem.cohort):
            return None
        grams, found = problem.independent_gram[None], []
        for term in (problem.curves[at] for at in self._positions):
            ends = design.unknown_of[[design.offsets[term], design.offsets[term + 1] - 1]]
            units = 1.0 * (np.arange(design.size) == ends[:, None])
            sums = kernels.multiply(design.row_starts, grams, units)
            sums *= design.term_of_unknown == term
            count = 1 if term in design.cyclic else 2  # such a curve has a level, but no trend
            lines = np.zeros_like(sums)
            lines[:count] = np.linalg.solve(
                np.linalg.cholesky(sums[:count, ends[:count]]), sums[:count]
            )
            found.append(lines * (not problem.cohort.terms.smooth[term]))
        return np.array(found)

    def swings(self, anchors: Floats) -> bool:
        """A weak penalty is a wide prior, so the limits can balloon in a gap where the curve
        itself stays calm."""
        problem, system = self.problem, self.problem.system(self.strengths)
        profiles = gap_profiles(system, problem.curves, problem.row_information, with_bias=True)
        balloons = any(
            profile.is_loose(1 / ANCHOR_ROWS) or profile.inside.max() > ANCHOR_ROWS
            for profile in profiles.values()
        )
        return balloons or super().swings(anchors)

    def _pilot_meat(self) -> Floats:
        """The sum of the squares of the subjects' scores, at a fit too rough to be biased.

        Few subjects understate it, and the jackknife overstates it by about as much.
        """
        system = self._flexible().system
        find = partial(system.subject_pass(False).score_sums, True)
        meat = np.asarray(system.cohort.reduce(find, ScoreSums.merged).meat)
        if system.cohort.n_subjects > MOST_UNSAMPLED or not system.is_dense:
            return meat
        deleted = system.score_sums(deleted=True)
        if deleted.n_essential:
            deleted = system.score_sums(True, deleted.essential)
        return meat if deleted.n_essential else (meat + np.asarray(deleted.meat)) / 2

    def refits(self, estimate: SplineEstimate) -> BiasAwareRefits:
        return BiasAwareRefits(estimate, self)

    @cached_property
    def bias_meat(self) -> Floats:
        """The bias is A⁻¹S times the curves. Under the plausible prior, whose covariance is the
        dispersion over a weaker penalty, it has the covariance A⁻¹ S prior S A⁻¹."""
        scaled, dispersions = np.zeros((2, len(self.strengths)))
        for curve, profile in self._profiles.items():
            chosen = min(self.strengths[curve], STRAIGHT)
            lowered = profile.weakest_plausible
            dispersions[curve] = np.interp(-lowered, -profile.logs, profile.dispersions)
            scaled[curve] = dispersions[curve] * chosen**2 / math.exp(lowered)
        whole = self.whole
        return whole.penalty_matrix(self.for_whole(scaled), dispersions * whole.gap_penalties)

    @property
    def sizes(self) -> Floats | None:
        """Bounds on the standardised covariates, if every row has a weight of one."""
        if not self._is_trusted:
            return None
        cohort = self.problem.cohort
        products = self.problem.cross_products / cohort.n_rows
        means = products @ (cohort.units.intercept != 0)
        return covariate_sizes(
            np.diag(products), np.abs(means if means.any() else np.diag(products))
        )

    def table(self) -> pd.DataFrame:
        """Each curve's penalties in turn, with the others at their chosen values."""
        problem, tables = self.problem, []
        names = [problem.cohort.terms.names[term] for term in problem.curves]
        for curve, scores in zip(self._profiles, self.profiles().values(), strict=True):
            penalties = np.tile(self.strengths * problem.caller_units(), (len(scores), 1))
            penalties[:, curve] = scores.index
            tables.append(np.column_stack([penalties, scores]))
        return pd.DataFrame(np.vstack(tables), columns=[*names, "score"])

    @serial_blas
    def profiles(self) -> dict[str, pd.Series]:
        """Of minus twice the log likelihood, less its least value."""
        problem, profiles = self.problem, {}
        for curve, profile in self._profiles.items():
            shown = np.union1d(profile.logs[::5], np.clip(profile.peak, *profile.logs[[-1, 0]]))
            values = np.interp(-shown, -profile.logs, profile.values)
            penalties = pd.Index(np.exp(shown) * problem.caller_units()[curve], name="penalty")
            name = problem.cohort.terms.names[problem.curves[curve]]
            profiles[name] = pd.Series(2 * (values.max() - values), penalties)
        return profiles


def _lets_subjects_bend(cohort: Cohort) -> bool:
    model = cohort.correlation
    if model is None or model.polynomials is None:
        return model is not None and not model.is_low_rank
    return bool(np.abs(model.polynomials[:, 2]).max() * np.ptp(cohort.time_range) ** 2 > 1e-6)
