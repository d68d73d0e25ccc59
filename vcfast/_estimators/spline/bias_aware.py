"""Confidence limits that are centred on the estimate, with its smoothing bias in the variance."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from vcfast._estimators.contract import Estimand, Fitted, Kind
from vcfast._estimators.lone import LoneSubjects
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.subject_pass import ScoreSums
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats
from vcfast._variance.freedom import Influences
from vcfast._variance.kinds import crossed
from vcfast._variance.representatives import MOST_UNSAMPLED

# Where no row has more leverage than this, the jackknife agrees with the sandwich.
SLIGHT_LEVERAGE = 0.005
# The bias is known, not estimated from subjects. As the work of this many small units it adds to
# a variance but not to its uncertainty, and so raises the degrees of freedom.
BIAS_UNITS = 1e12
# This gives Satterthwaite's own degrees of freedom. With the bias allowed for, those suffice.
SUBJECT_UNITS = 1.5


class BiasAwareEstimate(SplineEstimate):
    """The same curves. Every covariance gains A⁻¹ `bias_meat` A⁻¹, whose rows are those of
    each coefficient's unknown.

    With few subjects the sandwich is too small, and the jackknife too large by about as much. So
    here the jackknife stands for their mean. `sizes` bound the standardised covariates, if every
    row has a weight of one.
    """

    def __init__(self, base: SplineEstimate, bias_meat: Floats, sizes: Floats | None) -> None:
        super().__init__(base.system, base.unpenalised, base.added_meat)
        self._base, self._bias_meat, self._sizes = base, bias_meat, sizes

    def covariance_of(
        self, functionals: Floats, kind: Kind, full: bool, signed: bool = False
    ) -> Floats:
        kinds = [kind]
        if kind == "jackknife":
            kinds = ["sandwich"] if self._has_slight_leverage else ["sandwich", kind]
        sampling = sum(self._base.covariance_of(functionals, one, full, signed) for one in kinds)
        solved = self._solved(functionals)
        return sampling / len(kinds) + crossed(solved, self._bias_meat @ solved, full)

    def _solved(self, functionals: Floats) -> Floats:
        return self.system.solve(functionals)[self._design.unknown_of]

    def influences(self, estimand: Estimand) -> Influences:
        if self._has_slight_leverage:
            n_points = len(estimand.weights) * len(estimand.times)
            return Influences(np.zeros((n_points, 1)), np.ones(1))
        bias = self._solved(self._functionals(estimand)).T @ self._bias_root
        counts = np.full(bias.shape[1], BIAS_UNITS)
        subjects = self._base.influences(estimand)
        changes = np.hstack([subjects.changes / SUBJECT_UNITS**0.5, bias / BIAS_UNITS**0.5])
        return Influences(changes, np.r_[subjects.counts * SUBJECT_UNITS, counts])

    @cached_property
    def _bias_root(self) -> Floats:
        meat = self._bias_meat
        used = np.flatnonzero(np.diag(meat) > 0)
        scales = np.sqrt(np.diag(meat)[used])
        values, vectors = np.linalg.eigh(meat[np.ix_(used, used)] / np.outer(scales, scales))
        root = np.zeros((len(meat), len(used)))
        root[used] = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return root

    @cached_property
    def _has_slight_leverage(self) -> bool:
        """Then the pass that leaves out each subject, which is the slowest, can be spared."""
        cohort, system = self._cohort, self.system
        if self._sizes is None or not system.is_dense or cohort.n_subjects <= MOST_UNSAMPLED:
            return False
        greatest = np.maximum.reduceat(np.diag(system.inverse), self._design.offsets[:-1])
        return bool((greatest * self._sizes**2).max() < SLIGHT_LEVERAGE)

    @cached_property
    def lone(self) -> LoneSubjects | None:
        return None if self._has_slight_leverage else self._base.lone

    @cached_property
    def _plain(self) -> ScoreSums:
        return self._base._plain

    @cached_property
    def _deleted(self) -> ScoreSums:
        return self._base._deleted


class _Search(Protocol):
    @property
    def bias_meat(self) -> Floats: ...
    @property
    def sizes(self) -> Floats | None: ...
    @property
    def rougher(self) -> SplineEstimate: ...
    @property
    def tested(self) -> SplineEstimate: ...


@dataclass(frozen=True)
class BiasAwareRefits:
    estimate: SplineEstimate
    search: _Search

    @cached_property
    def undersmoothed(self) -> SplineEstimate:
        return BiasAwareEstimate(self.estimate, self.search.bias_meat, self.search.sizes)

    @property
    def tested(self) -> SplineEstimate:
        return self.search.tested


def with_estimate(
    fitted: Fitted[SplineEstimate], estimate: SplineEstimate
) -> Fitted[SplineEstimate]:
    """After more iterations with the same smoothing. Limits that were centred stay so."""
    refits = fitted.refits
    if isinstance(refits, BiasAwareRefits):
        refits = replace(refits, estimate=estimate)
    return replace(fitted, estimate=estimate, refits=refits)
