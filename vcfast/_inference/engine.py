"""How a result gets its errors and tests. Loaded and pooled results have their own ways."""

from dataclasses import replace

import numpy as np

from vcfast._estimator import Estimate, Probe
from vcfast._inference import hypotheses
from vcfast._inference.hypotheses import HypothesisTest, Projections
from vcfast._inference.limits import t_pvalues
from vcfast._inference.spread import ErrorKind, EstimateSpread, Spread
from vcfast._input.cohort import Cohort
from vcfast._types import Floats


class Inference:
    """Weights here are on the terms in the caller's units. With `bins`, tests invert a corridor."""

    def __init__(self, bins: int | None = None) -> None:
        self._bins = bins
        # The tests of one curve against each null all start from the same projections.
        self._latest: tuple[Estimate, Cohort, bytes, Projections] | None = None

    def spreads(
        self, estimate: Estimate, cohort: Cohort, probes: list[Probe], kind: ErrorKind
    ) -> list[Spread]:
        """Of probes that differ only in their weights."""
        return [*EstimateSpread.of_each(estimate, cohort, probes, kind)]

    def spread(self, estimate: Estimate, cohort: Cohort, probe: Probe, kind: ErrorKind) -> Spread:
        return self.spreads(estimate, cohort, [probe], kind)[0]

    def project(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, times: Floats | None = None
    ) -> Projections:
        cohort.verify()
        if times is None and weights[:, cohort.terms.functions].any():
            times = hypotheses.grid_for_tests(cohort, len(weights))
        times = cohort.middle_time if times is None else times
        units = cohort.units
        return hypotheses.project(estimate, weights @ units.mixing, weights @ units.offset, times)

    def test(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, names: tuple[str, ...], null: str
    ) -> HypothesisTest:
        mixed, offsets = weights @ cohort.units.mixing, weights @ cohort.units.offset
        if self._bins:
            return hypotheses.corridor_test(
                self._bins, estimate, cohort, mixed, offsets, names, null
            )
        if null == "zero" and len(weights) == 1 and not weights[:, cohort.terms.functions].any():
            probe = Probe(mixed, cohort.middle_time)
            spread = self.spread(estimate, cohort, probe, None)
            return _t_test(estimate.values(probe) + offsets, spread, names)
        # A centred function is zero exactly when it is constant.
        shape = "constant" if null == "zero" and weights[:, cohort.terms.smooths].any() else null
        statistics = self._statistics(estimate, cohort, weights, shape)
        return replace(statistics.test(0, names, shape), null=null)

    def _statistics(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, null: str
    ) -> hypotheses.Statistics:
        latest, key = self._latest, (cohort, weights.tobytes())
        if latest is None or latest[0] is not estimate or latest[1:3] != key:
            latest = self._latest = estimate, *key, self.project(estimate, cohort, weights)
        return hypotheses.hotelling(latest[3], null, cohort.n_subjects)


def _t_test(value: Floats, spread: Spread, names: tuple[str, ...]) -> HypothesisTest:
    """Of one constant against zero, as an F test."""
    error, freedom = spread.standard_errors(), spread.degrees_of_freedom()
    statistic = float((value[0] / error[0]) ** 2) if error[0] else np.inf
    pvalue = float(t_pvalues(value, error, freedom)[0])
    return HypothesisTest(names, "zero", statistic, pvalue, 1, float(freedom[0]))
