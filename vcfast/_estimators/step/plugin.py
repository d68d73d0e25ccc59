"""The plug-in variance of a step spline (Gu, Wang, Härdle and Yang 2014, section 3.2).

Each subject has a random curve for each term, with variance G(t), beside noise of variance σ²(t).
Both, and the density of times, are estimated on a few wide pilot bins.
"""

from typing import NamedTuple, cast

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Estimand, EstimateWithErrors, Kind, pointwise_only
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.step.bins import bin_of, describe_bin, weight_shares
from vcfast._support.errors import warn
from vcfast._support.types import Floats, Indices

# With fewer pairs than this in a pilot bin, noise is not told apart from a random intercept.
LEAST_PAIRS = 20
# A bin with under this share of the rows that the plug-in expects has twice the error it reports.
SPARSE = 0.25


class PluginVariance(NamedTuple):
    pilot: Basis
    covariances: Floats  # [pilot bin][term][term]
    components: Floats  # [pilot bin][G of each term, then σ²]
    warning: str | None  # to give whenever it is used

    def at(self, estimand: Estimand) -> Floats:
        if self.warning:
            warn(self.warning)
        weights = estimand.by_point()
        bins = np.tile(bin_of(self.pilot, estimand.times), len(estimand.weights))
        variances = np.zeros(len(weights))
        for index, covariance in enumerate(self.covariances):
            own = weights[bins == index]
            variances[bins == index] = np.einsum("pa,ab,pb->p", own, covariance, own)
        return variances * (estimand.derivative == 0)


class WithPlugin:
    """Adds the plug-in standard errors to the spline estimate that follows it among the bases."""

    plugin: PluginVariance

    def variance(self, estimand: Estimand, kind: Kind) -> Floats:
        if kind == "plugin":
            return self.plugin.at(estimand)
        return cast(EstimateWithErrors, super()).variance(estimand, kind)

    def covariance(self, estimand: Estimand, kind: Kind) -> Floats:
        if kind == "plugin":
            raise pointwise_only(kind)
        return cast(EstimateWithErrors, super()).covariance(estimand, kind)

    def variance_components(self) -> tuple[Floats, Floats]:
        return self.plugin.pilot.knots[:-1], self.plugin.components


def estimate_variance(
    cohort: Cohort, x: Floats, fine: Basis, pilot: Basis, residuals: Floats
) -> PluginVariance:
    """`x` holds each subject's covariates, and the `residuals` are those of the pilot fit."""
    batch = cohort.batch
    subjects = np.repeat(np.arange(batch.n_subjects), batch.visits)
    weights = np.ones(batch.n_rows) if batch.sampling_weights is None else batch.sampling_weights
    totals, squares = (np.add.reduceat(w, batch.rows.starts[:-1]) for w in (weights, weights**2))
    of_rows = squares.sum() / totals.sum() ** 2
    of_pairs = (totals @ totals - squares.sum()) / totals.sum() ** 2

    # The paper's averages over subjects, each weighted by the subject's mean sample weight.
    shares = np.add.reduceat(batch.values(batch.rows.weight), batch.rows.starts[:-1]) / batch.visits
    directions = np.linalg.solve(x.T @ (shares[:, None] * x) / shares.sum(), x.T).T
    importance = shares**2 / (shares @ shares)

    pilot_bins = bin_of(pilot, batch.times)
    expected = weight_shares(pilot, batch) * pilot.size / fine.size
    regressors = np.column_stack([x**2, np.ones(len(x))])
    covariances, components = [], []
    for index, share in enumerate(expected):
        rows = np.flatnonzero(pilot_bins == index)
        cells = subjects[rows] * fine.size + bin_of(fine, batch.times[rows])
        found = _components(regressors, subjects[rows], cells, residuals[rows])
        shared = np.maximum(regressors[:, :-1] @ found[:-1], 0)
        variances = np.maximum(regressors @ found, 0) * of_rows / share + shared * of_pairs
        covariances.append(directions.T @ ((importance * variances)[:, None] * directions))
        components.append(found)

    middles = (fine.knots[1:] + fine.knots[:-1]) / 2
    filled = weight_shares(fine, batch) / expected[bin_of(pilot, middles)]
    message = (
        f"{describe_bin(cohort, fine, int(np.argmin(filled)))} holds {filled.min():.0%} of the "
        "rows that plug-in errors expect, so they are too small there and tests reject too "
        "often. Use time_scale='rank', or lower c."
    )
    warning = message if filled.min() < SPARSE else None
    return PluginVariance(pilot, np.array(covariances), np.array(components), warning)


def _components(regressors: Floats, subjects: Indices, cells: Indices, residuals: Floats) -> Floats:
    """Regress squared residuals on the squared covariates and on one."""
    counts = np.bincount(subjects, minlength=len(regressors))
    seen, roots = counts > 0, np.sqrt(counts[counts > 0])
    design = regressors[seen] * roots[:, None]
    means = np.bincount(subjects, residuals**2, len(regressors))[seen] / roots
    scales = np.linalg.norm(design, axis=0)
    design /= np.where(scales > 0, scales, 1)

    # An intercept's square is one, so this regression cannot tell its G from the noise.
    as_one = np.linalg.lstsq(design[:, :-1], design[:, -1])[0]
    confounded = np.linalg.norm(design[:, :-1] @ as_one - design[:, -1]) < 1e-8
    found = np.zeros(len(scales))
    used = slice(-1 if confounded else None)
    found[used] = np.linalg.lstsq(design[:, used], means)[0]
    if not (design @ found > 0).all():
        from scipy.optimize import nnls

        found[used] = nnls(design[:, used], means)[0]
    if confounded:
        noise = min(_noise(cells, residuals), (design @ found / roots).min()) * scales[-1]
        found += noise * np.r_[-as_one, 1]
    return found / np.where(scales > 0, scales, 1)


def _noise(cells: Indices, residuals: Floats) -> float:
    """From the rows that share a subject and a bin of the fit. Zero is the cautious answer."""
    _, cells, counts = np.unique(cells, return_inverse=True, return_counts=True)
    freedom = len(cells) - len(counts)
    if freedom < LEAST_PAIRS:
        return 0.0
    deviations = residuals - (np.bincount(cells, residuals) / counts)[cells]
    return float(deviations @ deviations / freedom)
