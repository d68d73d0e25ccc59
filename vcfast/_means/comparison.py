"""Mean curves and their comparisons, for one fit or several pooled, on the scale of their limits.

Sums of the levels are taken on that scale: a link for the means themselves, the identity for a
difference, and the logarithm for a ratio. A derivative is that of the curve as it is shown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Conventions, Estimand, Estimate
from vcfast._families.links import LINKS, to_means
from vcfast._inference import hypotheses, rubin, wald
from vcfast._inference.derived import CurvedDifference, Linearised, Summed
from vcfast._inference.engine import CurveInference, Inference
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._inference.uncertainty import Uncertainty
from vcfast._means.standardised import StandardisedMeans
from vcfast._support.errors import IdentificationError, InputError
from vcfast._support.limits import MAX_BAND_POINTS, check_limit
from vcfast._support.types import Floats

STEP = 1e-4  # of a central difference, as a share of the range of times


@dataclass(frozen=True, eq=False)
class MeanEstimate:
    members: Sequence[StandardisedMeans]
    levels: Cohort  # whose terms are the levels
    scale: str
    link: str  # on which each mean is nearly normal
    is_undersmoothed: bool = False

    @property
    def undersmoothed(self) -> "MeanEstimate":
        return replace(self, is_undersmoothed=True)

    tested = undersmoothed

    @property
    def parts(self) -> list[Estimate]:
        return [member.of(self.is_undersmoothed).estimate for member in self.members]

    @property
    def edf(self) -> Floats:
        return np.full(len(self.levels.terms.names), np.nan)

    @property
    def lone_note(self) -> str | None:
        return next(filter(None, (part.lone_note for part in self.parts)), None)

    def values(self, estimand: Estimand) -> Floats:
        if not len(estimand.times):
            return np.empty(0)
        if self._needs_differences(estimand):
            around, weights = self._differences(estimand)
            return weights @ to_means(self.scale, self.values(around))[0]
        if self.scale == "identity":
            return np.mean(self._each(estimand), axis=0)
        weights, scaled = self._scaled(estimand)
        return np.where(weights != 0, weights * scaled, 0).sum(axis=1)

    def uncertainties(self, estimands: list[Estimand], kind: ErrorKind) -> list[Uncertainty]:
        if self._needs_differences(estimands[0]):
            return [self._of_slopes(one, kind) for one in estimands]
        linear = [one if self.scale == "identity" else self._linearised(one) for one in estimands]
        by_member = [one.uncertainties(self.is_undersmoothed, linear, kind) for one in self.members]
        found: list[Uncertainty] = []
        for one, on_means, *own in zip(estimands, linear, *by_member, strict=True):
            parts = rubin.pooled(own, self._each(on_means)), partial(self._shift, one, on_means)
            is_difference = sorted(one.weights[one.weights != 0]) == [-1, 1]
            if is_difference and self.scale == "identity" != self.link:
                both, family = partial(self._both, one, kind), self.members[0].contents.family
                found.append(CurvedDifference(*parts, self.link, both, family._has_skewed_means))
            else:
                found.append(Linearised(*parts))
        return found

    def _both(self, difference: Estimand, kind: ErrorKind) -> tuple[Floats, Floats]:
        """The two means of a difference, and their standard errors."""
        each = [difference._replace(weights=1.0 * (difference.weights == k)) for k in (1, -1)]
        errors = [one.standard_errors() for one in self.uncertainties(each, kind)]
        return np.array([self.values(one) for one in each]), np.array(errors)

    def _each(self, estimand: Estimand) -> list[Floats]:
        return [member.of(self.is_undersmoothed).values(estimand) for member in self.members]

    def _shift(self, estimand: Estimand, linearised: Estimand) -> Floats:
        return self.values(estimand) - np.mean(self._each(linearised), axis=0)

    def _scaled(self, estimand: Estimand) -> tuple[Floats, Floats]:
        """The weights, and the levels' means on the scale, both as [point][level]."""
        used, times = np.flatnonzero(estimand.weights.any(axis=0)), estimand.times
        each = Estimand(np.eye(estimand.weights.shape[1])[used], times)
        means = np.mean(self._each(each), axis=0).reshape(len(used), -1)
        if self.scale == "log" and (lacking := means <= 0).any():
            row = int(np.argmax(lacking.any(axis=1)))
            where = self.levels.timescale.describe(*np.sort(times[lacking[row]])[[0, -1]])
            raise InputError(
                f"The mean of {self.levels.terms.names[used[row]]!r} is not positive within "
                f"{self.levels.timescale.name} {where}, so it has no ratio. Use difference()."
            )
        scaled = np.zeros((len(times), estimand.weights.shape[1]))
        scaled[:, used] = LINKS[self.scale].forward(means).T
        return estimand.by_point(), np.tile(scaled, (len(estimand.weights), 1))

    def _linearised(self, estimand: Estimand) -> Estimand:
        weights, scaled = self._scaled(estimand)
        slopes = to_means(self.scale, np.nan_to_num(scaled))[1]
        times = np.tile(estimand.times, len(estimand.weights))
        return Estimand.varying(weights / np.maximum(slopes, 1e-150), times)

    def _needs_differences(self, estimand: Estimand) -> bool:
        is_linear = self.scale == "identity" and self.members[0].is_linear
        if estimand.derivative > 1 and not is_linear:
            raise InputError(
                f"derivative={estimand.derivative} needs means that are sums of the curves, as "
                "they are with scale='link'. These have only derivative=1."
            )
        return estimand.derivative == 1 and not is_linear

    def _differences(self, estimand: Estimand) -> tuple[Estimand, Floats]:
        """The curves just before and after each time, and the weights that give their slopes."""
        count, step = (
            len(estimand.weights) * len(estimand.times),
            STEP * np.ptp(self.levels.time_range),
        )
        check_limit(count, MAX_BAND_POINTS, "slopes of mean curves", "Ask for fewer times.")
        around = Estimand(estimand.weights, np.add.outer(estimand.times, [-step, step]).ravel())
        return around, np.kron(np.eye(count), [-1, 1]) / (2 * step)

    def _of_slopes(self, estimand: Estimand, kind: ErrorKind) -> Uncertainty:
        around, weights = self._differences(estimand)
        values = self.values(around)
        shown, slopes = to_means(self.scale, values)
        shift = weights @ (shown - slopes * values)
        return Summed(self.uncertainties([around], kind)[0], weights * slopes, shift)


class MeanInference(CurveInference):
    """`model` answers for the terms, and `link` is the one through which the means were taken."""

    def __init__(self, estimate: MeanEstimate, model: Inference, link: str) -> None:
        self.conventions = Conventions(
            model.conventions.bands, None, model.conventions.n_drawn_times
        )
        self._estimate, self._model, self._link = estimate, model, link

    def uncertainties(
        self, undersmoothed: bool, axis: Cohort, estimands: list[Estimand], kind: ErrorKind
    ) -> list[Uncertainty]:
        return replace(self._estimate, is_undersmoothed=undersmoothed).uncertainties(
            estimands, kind
        )

    def obstacle(self, weights: Floats) -> str | None:
        return self._model.obstacle(self._estimate.members[0].terms_moved(weights))

    def test(self, weights: Floats, names: tuple[str, ...], null: str) -> HypothesisTest:
        """The score test of the terms where the null is one about them, and else a Wald test."""
        if (on_terms := self._on_terms(weights, null)) is not None:
            terms = self._estimate.members[0].contents.cohort.terms.names
            own = tuple(terms[int(np.argmax(np.abs(row)))] for row in on_terms)
            if not own:
                raise hypotheses.NothingToTest(
                    f"As fitted, {names[0]!r} cannot be other than zero."
                )
            return replace(self._model.test(on_terms, own, null), terms=names)
        centre, levels = self._estimate.undersmoothed, self._estimate.levels
        if null == "linear" and levels.period:
            raise hypotheses.NothingToTest(hypotheses.NEVER_LINEAR)
        times = wald.tested_times(*(levels.shown_range or levels.time_range))
        check_limit(
            len(weights) * len(times), MAX_BAND_POINTS, "points to test", "Use fewer levels."
        )
        estimand = Estimand(weights, times)
        if obstacle := self.obstacle(weights):
            raise IdentificationError(obstacle)
        values = centre.values(estimand).reshape(len(weights), -1)
        (uncertainty,) = centre.uncertainties([estimand], None)
        statistics = wald.wald_statistics(values, uncertainty, null, bool(levels.period))
        if not statistics.df and centre.lone_note:
            raise IdentificationError(centre.lone_note)
        return hypotheses.from_statistics(statistics, names, null)

    def _on_terms(self, weights: Floats, null: str) -> Floats | None:
        """Independent sums of terms of which the null says the same, if there are any."""
        scale, are_contrasts = self._estimate.scale, not weights.sum(axis=1).any()
        commutes = scale == self._link and (
            scale == "identity" or (scale == "log" and are_contrasts)
        )
        if not (commutes or (null == "zero" and are_contrasts)):
            return None
        each = [member.term_weights(weights) for member in self._estimate.members]
        if (first := each[0]) is None or any(x is None or not np.allclose(x, first) for x in each):
            return None
        kept: list[Floats] = []
        for row in first[first.any(axis=1)]:
            row = (
                np.round(row / row[np.argmax(np.abs(row))], 12)
                if np.count_nonzero(row) == 1
                else row
            )
            sizes = np.maximum(np.abs(first).max(axis=0), 1e-300)
            if np.linalg.matrix_rank(np.array([*kept, row]) / sizes, 1e-9) > len(kept):
                kept.append(row)
        return np.array(kept).reshape(-1, first.shape[1])
