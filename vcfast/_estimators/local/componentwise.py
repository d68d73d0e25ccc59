"""The estimator for covariates that do not change within a subject, with a window for each term.

Then β(t) = E[xx']⁻¹ E[x y(t)] (Hoover, Rice, Wu and Yang 1998, section 5.1). The first factor is
an average over subjects, and only the second is smoothed. Their equation 5.2 leaves out the
division by the density of times, which a local average supplies.
"""

import numpy as np

from vcfast._core import Column
from vcfast._data.baseline import baseline_covariates
from vcfast._data.cohort import Cohort
from vcfast._estimators.local.estimate import LocalEstimate
from vcfast._estimators.local.records import RowOrder, responses_of
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import Windows
from vcfast._estimators.lone import LoneSubjects
from vcfast._support.cached import cached_property
from vcfast._support.errors import InputError
from vcfast._support.types import Counts, Floats, Indices

LEAST_SLACK = 1e-8


class Baselines:
    """The subjects' covariates, and the smoother of each covariate times the response."""

    def __init__(self, cohort: Cohort, order: RowOrder, kernel: str, degree: int) -> None:
        rows, terms = cohort.rows, cohort.terms
        if terms.constants:
            raise InputError(
                "A bandwidth for each term does not go with const(). Use one bandwidth."
            )
        self.x = baseline_covariates(cohort, "a bandwidth for each term", "Use one bandwidth.")
        batch, y = cohort.batch, cohort.batch.response
        self.shares = np.add.reduceat(batch.values(rows.weight), rows.starts[:-1]) / batch.visits
        self.y = y[order.by_time]
        products = [Column(batch.values(x) * y) for x in rows.columns[:-1]]
        records = order.records([Column()], products)
        self.smoother = Smoother(cohort, order, records, kernel, degree)

    def precision(self, counts: Counts | int = 1) -> Floats:
        """The inverse of the subjects' average xx', or NaN where it is singular."""
        shares = self.shares * counts
        average = self.x.T @ (shares[:, None] * self.x) / shares.sum()
        scales = np.sqrt(np.diag(average))
        regular = scales.all() and np.linalg.eigvalsh(average / np.outer(scales, scales))[0] > 1e-11
        return np.linalg.inv(average) if regular else np.full_like(average, np.nan)

    @cached_property
    def _projected(self) -> tuple[Floats, Floats, Floats]:
        precision, portions = self.precision(), self.shares / self.shares.sum()
        projected = self.x @ precision
        slack = 1 - portions * np.einsum("ij,ij->i", projected, self.x)
        return precision, projected, portions / np.where(slack > LEAST_SLACK, slack, np.nan)

    def deleted_precision(self, term: int, subjects: Indices) -> Floats:
        """One row of the precision without each subject, by a rank-one update."""
        precision, projected, gains = self._projected
        own = projected[subjects]
        updated = precision[term] + (gains[subjects] * own[:, term])[:, None] * own
        return updated * (1 - self.shares[subjects, None] / self.shares.sum())


class ComponentwiseEstimate(LocalEstimate):
    def __init__(
        self, baselines: Baselines, smoother: Smoother, windows: Windows, lone: LoneSubjects | None
    ) -> None:
        super().__init__(smoother, windows, lone)
        self._baselines = baselines
        self._precision = baselines.precision()

    def _smooths(self, term: int, times: Floats, derivative: int) -> Floats:
        return self._smoother.curves(self._windows[term], times, derivative)[:, 0]

    def _curves(self, terms: Indices, times: Floats, derivative: int) -> Floats:
        return np.array([self._precision[t] @ self._smooths(t, times, derivative) for t in terms])

    def _resampled(
        self, terms: Indices, times: Floats, derivative: int, multiplicities: Counts
    ) -> Floats:
        precisions = np.array([self._baselines.precision(counts) for counts in multiplicities])
        curves = []
        for term in terms:
            window = self._windows[term]
            smooths = self._smoother.resampled(window, times, derivative, multiplicities)
            curves.append(np.einsum("sr,srt->st", precisions[:, term], smooths[:, :, 0]))
        return np.stack(curves, axis=1)

    def _changes(
        self, terms: Indices, times: Floats, derivative: int, subjects: Indices, deleted: bool
    ) -> Floats:
        find = self._deletion_changes if deleted else self._sandwich_changes
        return np.stack([find(term, times, derivative, subjects) for term in terms], axis=1)

    def _deletion_changes(
        self, term: int, times: Floats, derivative: int, subjects: Indices
    ) -> Floats:
        without = self._baselines.deleted_precision(term, subjects)
        changes = self._smoother.changes(self._windows[term], times, derivative, subjects)[:, :, 0]
        through_average = (self._precision[term] - without) @ self._smooths(term, times, derivative)
        return through_average + np.einsum("ir,irt->it", without, changes)

    def _sandwich_changes(
        self, term: int, times: Floats, derivative: int, subjects: Indices
    ) -> Floats:
        baselines, smoother, window = self._baselines, self._smoother, self._windows[term]
        remainders = np.nan_to_num(smoother.residuals(window)) @ self._precision[term]
        records = self._order.with_response(smoother.records, remainders)
        changes = smoother.changes(window, times, derivative, subjects, records)[:, 0, 0]
        # The subject's pull on the average xx' moves the curve as well.
        x, curves = baselines.x[subjects], self._precision @ self._smooths(term, times, derivative)
        pulls = (x @ self._precision[term])[:, None] * (x @ curves) - curves[term]
        return changes - baselines.shares[subjects, None] / baselines.shares.sum() * pulls

    def _row_smooths(self, rows: Indices | slice, remainders: Floats) -> Floats:
        return responses_of(self._smoother.records)[rows] - remainders

    def _fit_rows(self) -> tuple[Floats, Floats]:
        x, residuals = self._covariates(slice(None)), self._baselines.y.copy()
        leverages, own_weight = x * (x @ self._precision), np.empty((len(x), 1))
        for term, window in enumerate(self._windows):
            remainders = self._smoother.residuals(window, leverages_out=own_weight)
            smooths = self._row_smooths(slice(None), remainders)
            residuals -= x[:, term] * (smooths @ self._precision[term])
            leverages[:, term] *= own_weight[:, 0]
        return residuals, leverages

    def _held_out_residuals(self, rows: Indices, multiplicity: Counts) -> Floats:
        x, precision = self._covariates(rows), self._baselines.precision(multiplicity)
        residuals = self._baselines.y[rows]
        for term, window in enumerate(self._windows):
            remainders = self._smoother.residuals(window, rows, multiplicity)
            residuals -= x[:, term] * (self._row_smooths(rows, remainders) @ precision[term])
        return residuals

    def deleted_residuals(self, rows: Indices | None = None) -> Floats:
        rows = np.arange(self._cohort.n_rows) if rows is None else rows
        subjects, residuals = self._order.subjects[rows], self._baselines.y[rows]
        for window in dict.fromkeys(self._windows):
            smooths = self._row_smooths(rows, self._smoother.deleted_residuals(window, rows))
            for term in (term for term, own in enumerate(self._windows) if own == window):
                without = self._baselines.deleted_precision(term, subjects)
                curve = np.einsum("ij,ij->i", without, smooths)
                residuals -= self._baselines.x[subjects, term] * curve
        return residuals

    def _covariates(self, rows: Indices | slice) -> Floats:
        return self._baselines.x[self._order.subjects[rows]]
