"""The subject bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Estimand, Estimate
from vcfast._estimators.estimate import RowEstimate, with_rows
from vcfast._inference.uncertainty import Uncertainty
from vcfast._support.errors import IdentificationError, warn, whole_number
from vcfast._support.limits import MAX_REPLICATES, check_array
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats

BATCH_ROWS = 2**24
BATCH_COUNTS = 2**22


@dataclass(frozen=True)
class Bootstrap:
    """The settings of a bootstrap that resamples whole subjects, or whole clusters.

    Pass it as a kind of standard error, wherever ``"bootstrap"`` is accepted. The smoothing is held
    at the values fitted to all the data. With ``strata``, each replicate takes half of each
    stratum twice.

    Parameters
    ----------
    replicates : int, optional
        The number of times to resample and refit, 1,000 by default.
    seed : int, optional
        The seed of the resampling, 0 by default. The same seed gives the same draws for any order
        of the rows and any number of threads.
    percentile : bool, optional
        Whether intervals and bands should use the quantiles of the replicates themselves. By
        default they use normal quantiles with the bootstrap standard errors.

    Examples
    --------
    >>> import vcfast as vc
    >>> fit = vc.fit("y ~ x1", vc.datasets.cohort(100).data, subject="id", time="t")
    >>> fit.interval([0.25, 0.5], se=vc.Bootstrap(200, percentile=True)).shape
    (4, 5)
    """

    replicates: int = 1000
    seed: int = 0
    percentile: bool = False

    def __post_init__(self) -> None:
        whole_number("replicates", self.replicates, 2, MAX_REPLICATES)
        check_seed(self.seed)


def check_seed(seed: int) -> int:
    return whole_number("seed", seed, 0, 2**64 - 1)


@dataclass(frozen=True)
class BootstrapUncertainty(Uncertainty):
    find_replicates: Callable[[], Floats]  # of all the estimands together
    points: slice  # this one's
    is_percentile: bool

    @classmethod
    def of_each(
        cls, estimate: Estimate, cohort: Cohort, estimands: list[Estimand], bootstrap: Bootstrap
    ) -> list[Uncertainty]:
        """For estimands of one size that differ only in their weights, from the same replicates."""
        whole = Estimand.stacked(estimands)
        find = cache(
            lambda: replicate(with_rows(estimate, "The bootstrap"), cohort, whole, bootstrap)
        )
        size = len(estimands[0].weights) * len(estimands[0].times)
        parts = (slice(size * k, size * (k + 1)) for k in range(len(estimands)))
        return [cls(find, part, bootstrap.percentile) for part in parts]

    @property
    def percentiles(self) -> Floats | None:
        return self.find_replicates()[:, self.points] if self.is_percentile else None

    def _deviations(self) -> Floats:
        """From the replicates' mean, scaled so that their squares add up to the variance."""
        replicates = self.find_replicates()[:, self.points]
        fitted = ~np.isnan(replicates)
        counts = np.where(fitted.any(axis=0), fitted.sum(axis=0), np.nan)
        means = np.nansum(replicates, axis=0) / counts
        return np.where(fitted, replicates - means, 0) / np.sqrt(counts - 1)

    def standard_errors(self) -> Floats:
        return np.linalg.norm(self._deviations(), axis=0)

    def covariance(self) -> Floats:
        deviations = self._deviations()
        return deviations.T @ deviations

    def degrees_of_freedom(self, textbook: bool = False) -> Floats:
        return np.full(self.points.stop - self.points.start, np.inf)


def replicate(
    estimate: RowEstimate, cohort: Cohort, estimand: Estimand, bootstrap: Bootstrap
) -> Floats:
    """As [replicate][point]. It is NaN where a replicate fails, or where most do."""
    n_subjects, wanted = cohort.n_subjects, bootstrap.replicates
    size = len(estimand.weights) * len(estimand.times)
    check_array(wanted * size, "replicates", "Ask for fewer replicates or times.")
    batch = cohort.memory("The bootstrap").batch
    order, strata = batch.canonical_order, cohort.strata
    generator = np.random.default_rng(bootstrap.seed)
    step = max(cohort.threads, min(BATCH_ROWS // cohort.n_rows, BATCH_COUNTS // n_subjects))
    values = np.empty((wanted, size))
    with progress_bar(cohort.progress, "Bootstrap", wanted) as advance:
        for start in range(0, wanted, step):
            counts = np.empty((min(step, wanted - start), n_subjects), np.int32)
            for row in counts:
                if strata and batch.strata is not None:
                    row[order] = strata.resampled(batch.strata[order], generator)
                else:
                    draws = generator.integers(n_subjects, size=n_subjects)
                    row[order] = np.bincount(draws, minlength=n_subjects)
            values[start : start + step] = estimate.resampled(estimand, counts)
            advance(len(counts))

    expected = ~np.isnan(estimate.values(estimand))
    usable = expected & ((~np.isnan(values)).sum(axis=0) >= max(2, wanted / 2))
    n_failed = int(np.isnan(values[:, usable if usable.any() else expected]).any(axis=1).sum())
    if n_failed:
        message = (
            f"{n_failed:,} of {wanted:,} bootstrap replicates could not be fitted everywhere, "
            "because a few subjects determine part of the fit."
        )
        if not usable.any():
            raise IdentificationError(f"{message} Simplify the model, or smooth it more.")
        warn(f"{message} They are left out there, which may understate the variance.")
    values[:, ~usable] = np.nan
    return values
