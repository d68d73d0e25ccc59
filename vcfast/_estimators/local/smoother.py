"""Local polynomial fits of some responses on some covariates, at any window."""

import math

import numpy as np

from vcfast._core import Records, kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.local.records import RowOrder, every
from vcfast._estimators.local.window import Window
from vcfast._support.cached import cached_property
from vcfast._support.errors import InputError
from vcfast._support.limits import check_array
from vcfast._support.types import Counts, Floats, Indices

# Taking a subject out of each of its windows costs its rows squared. Past this multiple of all
# the rows, a tree without the subject is cheaper.
OWN_TREE_RATIO = 16
# With fewer rows than this in half a bandwidth, a proof of regularity is not worth trying.
CELL_ROWS = 256
CACHED_ROWS = 2**15


class Smoother:
    """Rows are numbered in order of time. Curves come as [..., response, term, time]."""

    def __init__(
        self, cohort: Cohort, order: RowOrder, records: Records, kernel: str, degree: int
    ) -> None:
        self.cohort = cohort
        self.order = order
        self.records = records
        self.kernel = kernel
        self.degree = degree
        self.weights = records.weights
        self._last_solved: tuple[object, Floats, Floats] | None = None

    @cached_property
    def _tree(self) -> kernels.Tree:
        return self._tree_of(None)

    def _tree_of(self, multiplicity: Counts | None, records: Records | None = None) -> kernels.Tree:
        threads, records = self.cohort.threads, records or self.records
        return kernels.Tree(records, self.kernel, self.degree, threads, multiplicity)

    def of_degree(self, degree: int) -> "Smoother":
        if degree == self.degree:
            return self
        return Smoother(self.cohort, self.order, self.records, self.kernel, degree)

    def curves(self, window: Window, times: Floats, derivative: int) -> Floats:
        bandwidths = self._bandwidths(window, times, derivative)
        order = np.argsort(times)  # neighbours share most of their work
        solutions = self._tree.at_times(times[order], bandwidths[order], self.cohort.threads)
        return self._derivatives(solutions[np.argsort(order)], bandwidths, derivative)

    def resampled(
        self, window: Window, times: Floats, derivative: int, multiplicities: Counts
    ) -> Floats:
        bandwidths = self._bandwidths(window, times, derivative, len(multiplicities))
        threads = self.cohort.threads
        solutions = kernels.local_resample(
            self.records, self.kernel, self.degree, multiplicities, times, bandwidths, threads
        )
        return self._derivatives(solutions, bandwidths, derivative)

    def changes(
        self,
        window: Window,
        times: Floats,
        derivative: int,
        subjects: Indices,
        residuals: Records | None = None,
    ) -> Floats:
        """The fall in the curves from leaving out each subject, or with records of `residuals`
        its term in the sandwich."""
        bandwidths, threads = self._bandwidths(window, times, derivative), self.cohort.threads
        sums, solutions = self._solved(times, bandwidths)
        if residuals is not None:
            sums = _narrowed(sums, self.degree, residuals)
        changes = kernels.local_changes(
            residuals or self.records, self.kernel, self.degree, subjects, times, bandwidths, sums,
            None if residuals else solutions, derivative, threads,
        )  # fmt: skip
        return changes * _chain_factor(bandwidths, derivative) if derivative else changes

    def sum_changes(self, window: Window, times: Floats, grams: Floats | None) -> Floats:
        """Over the falls from leaving out each subject, as `kernels.Tree.sum_changes`."""
        bandwidths = self._bandwidths(window, times, 0)
        solved = self._solved(times, bandwidths)
        return self._tree.sum_changes(times, bandwidths, *solved, grams, self.cohort.threads)

    def _solved(self, times: Floats, bandwidths: Floats) -> tuple[Floats, Floats]:
        """The sums and the solutions, which one block of subjects after another asks for."""
        question, last = (times.tobytes(), bandwidths.tobytes()), self._last_solved
        if last is None or last[0] != question:
            sums = np.empty((len(times), self._tree.window_size))
            solutions = self._tree.at_times(times, bandwidths, self.cohort.threads, sums)
            last = self._last_solved = question, sums, solutions
        return last[1:]

    def residuals(
        self,
        window: Window,
        rows: Indices | None = None,
        multiplicity: Counts | None = None,
        leverages_out: Floats | None = None,
    ) -> Floats:
        """Each response less its fit at the row's own time, as [row][response]."""
        tree = self._tree if multiplicity is None else self._tree_of(multiplicity)
        rows, bandwidths = self._rows_and_bandwidths(window, rows)
        return tree.at_rows(rows, bandwidths, False, self.cohort.threads, leverages_out)

    def deleted_residuals(self, window: Window, rows: Indices | None = None) -> Floats:
        """The same from the fit without the row's subject."""
        cohort, large = self.cohort, self._large_subjects
        if rows is None and len(large) == 0 and not window.by_neighbors:
            return self._tree.leave_out(window.size, cohort.threads)
        rows, bandwidths = self._rows_and_bandwidths(window, rows)
        if len(large) == 0:
            return self._tree.at_rows(rows, bandwidths, True, cohort.threads)
        subjects = self.order.subjects[rows]
        small = ~np.isin(subjects, large)
        others = self._tree.at_rows(rows[small], bandwidths[small], True, cohort.threads)
        residuals = np.empty((len(rows), others.shape[1]))
        residuals[small] = others
        for subject in large:
            without = (np.arange(cohort.n_subjects) != subject).astype(np.int32)
            own = subjects == subject
            residuals[own] = self.residuals(window, rows[own], without)
        return residuals

    def sum_of_squares(self, residuals: Floats) -> float:
        """Of one value for each row, weighted."""
        parts = (slice(row, row + CACHED_ROWS) for row in range(0, len(residuals), CACHED_ROWS))
        return float(sum(self.weights[part] @ residuals[part] ** 2 for part in parts))

    def is_surely_regular(self, window: Window) -> bool:
        """A quick proof, where there is one, that no row's window is singular without its subject.

        Each holds one of a few windows of half the width. If the odd subjects and the even ones
        each determine the fit in all of those, then any one subject can be spared.
        """
        times = self.order.times
        n_cells = 2 * (times[-1] - times[0]) / window.size
        if window.by_neighbors or self.kernel == "gaussian4" or n_cells > len(times) / CELL_ROWS:
            return False
        starts = np.searchsorted(times, np.linspace(times[0], times[-1], int(n_cells) + 2))
        odd = np.arange(self.cohort.n_subjects, dtype=np.int32) % 2
        centres, threads = np.unique(times[starts]), self.cohort.threads
        halves = np.full(len(centres), window.size / 2)

        def determine(records: Records, counts: Counts) -> bool:
            fits = self._tree_of(counts, records).at_times(centres, halves, threads)
            return not np.isnan(fits).any()

        # More rows cannot make a fit singular, so a few are tried first.
        step = int(len(times) / CELL_ROWS / len(starts))
        tries = [every(step, self.records), self.records] if step > 2 else [self.records]
        return any(determine(one, odd) and determine(one, 1 - odd) for one in tries)

    @cached_property
    def _large_subjects(self) -> Indices:
        return np.flatnonzero(self.cohort.batch.visits**2 > OWN_TREE_RATIO * self.cohort.n_rows)

    def _rows_and_bandwidths(self, window: Window, rows: Indices | None) -> tuple[Indices, Floats]:
        times = self.order.times
        if rows is None:
            return np.arange(len(times)), window.bandwidths(times, times)
        return rows, window.bandwidths(times, times[rows])

    def _bandwidths(
        self, window: Window, times: Floats, derivative: int, n_sets: int = 1
    ) -> Floats:
        if derivative > self.degree:
            raise InputError(
                f"A local polynomial of degree {self.degree} does not estimate derivative "
                f"{derivative}. Use a degree of at least {derivative}."
            )
        size = n_sets * len(times) * self.records.by_time.shape[1] * (self.degree + 1)
        check_array(size, "local fits", "Ask for fewer times at once.")
        return window.bandwidths(self.order.times, times)

    @staticmethod
    def _derivatives(solutions: Floats, bandwidths: Floats, derivative: int) -> Floats:
        curves = np.moveaxis(solutions[..., derivative, :], -3, -1)
        return curves * _chain_factor(bandwidths, derivative)


def _chain_factor(bandwidths: Floats, derivative: int) -> Floats:
    with np.errstate(divide="ignore"):  # a window of no width is singular anyway
        return math.factorial(derivative) / bandwidths**derivative


def _narrowed(sums: Floats, degree: int, records: Records) -> Floats:
    """The sums laid out for one response. The covariates' products come first in both."""
    n_products = records.n_terms * (records.n_terms + 3) // 2
    by_power = sums.reshape(len(sums), 2 * degree + 1, -1)
    return np.ascontiguousarray(by_power[:, :, : -(-n_products // 8) * 8]).reshape(len(sums), -1)
