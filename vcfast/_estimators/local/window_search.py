"""Choosing windows by exact leave-subject-out cross-validation."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import CROSS_VALIDATION
from vcfast._estimators.local.componentwise import Baselines, ComponentwiseEstimate
from vcfast._estimators.local.estimate import LocalEstimate
from vcfast._estimators.local.profiled import ProfiledEstimate
from vcfast._estimators.local.records import RowOrder
from vcfast._estimators.local.scan import BrokenLines, Scan, Scanned
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import EQUIVALENT_BANDWIDTH, Windows
from vcfast._estimators.lone import LoneSubjects
from vcfast._estimators.settings import caller_score
from vcfast._support.blas import serial_blas
from vcfast._support.cached import cached_property
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats

STEP = math.log(2) / 2
# The widest window, in ranges of time, makes the fit a global polynomial for all purposes.
WIDEST = 4.0
# The scan downward stops where a window would hold this many rows for each unknown.
LEAST_ROWS_PER_UNKNOWN = 2
# Beyond this many rows the scan estimates the scores from a share of that many, and only the best
# are scored in full. A row costs more when its subject has more visits than usual.
MOST_SCANNED_ROWS = 2**15
SAMPLED_SHARE = 1 / 4
USUAL_VISITS = 16
# A minimum is scanned again with this share of the rows, and is taken from that scan if the
# standard error of its log size is small.
RESCANNED_SHARE = 1 / 24
MOST_SIZE_ERROR = 0.03
# How many of the scan's minima are followed up, if they are within this of its best. In these
# units, rows times the log of the score, a degree of freedom is worth about two.
MOST_MINIMA = 3
RIVAL_MARGIN = 4.0
# A scan that is this far above its best tries to take several steps at once.
LEAST_STRIDING_EXCESS, STRIDE = 200.0, 3
ROUNDING = 1e-20
# Limits are centred on a refit with windows this much narrower, at most this share of the range.
UNDERSMOOTHING = 2 / 3
WIDEST_UNDERSMOOTHED = 0.25


class SortedRows:
    """The sorted rows, from which the estimate for any windows follows."""

    def __init__(
        self, cohort: Cohort, kernel: str, degree: int, by_term: bool, lone: LoneSubjects | None
    ) -> None:
        self._lone = lone
        order, terms, columns = RowOrder(cohort), cohort.terms, cohort.rows.columns
        self.baselines = Baselines(cohort, order, kernel, degree) if by_term else None
        if self.baselines:
            self.smoother = self.baselines.smoother
        else:
            responses = [columns[term] for term in (*terms.constants, -1)]
            records = order.records([columns[term] for term in terms.curves], responses)
            self.smoother = Smoother(cohort, order, records, kernel, degree)

    def estimate(self, windows: Windows, degree: int | None = None) -> LocalEstimate:
        smoother = self.smoother if degree is None else self.smoother.of_degree(degree)
        if self.baselines is None:
            return ProfiledEstimate(smoother, windows[0], self._lone)
        return ComponentwiseEstimate(self.baselines, smoother, windows, self._lone)


class WindowSearch:
    criterion, folds = CROSS_VALIDATION, None

    def __init__(
        self, model: SortedRows, names: list[str], start: Windows, free: Sequence[int]
    ) -> None:
        cohort, kernel, degree = model.smoother.cohort, model.smoother.kernel, model.smoother.degree
        self.best = start
        self._cohort = cohort
        self._model = model
        self._names = names
        self._degree = degree
        self._least_degree = int(kernel != "gaussian4")
        self._free = free
        self._losses: dict[Windows, float] = {}
        self._scanned: dict[tuple[Windows, Scan], Scanned] = {}
        self._unscored: list[Windows] = []  # that only the table needs

        n_rows = cohort.n_rows
        self._by_neighbors = start[free[0]].by_neighbors
        # The size of window that covers the whole range from one end.
        extent = n_rows if self._by_neighbors else np.ptp(cohort.time_range)
        self._whole = EQUIVALENT_BANDWIDTH[kernel] * extent
        self._top = math.log(n_rows / self._whole if self._by_neighbors else WIDEST)
        if start[0].period and not self._by_neighbors:  # a window of one period is all but flat
            self._top = min(math.log(start[0].period / self._whole), 0)
        unknowns = (degree + 1) * len(cohort.terms.curves) / len(start)
        self._bottom = min(math.log(LEAST_ROWS_PER_UNKNOWN * unknowns / n_rows / 2), self._top)
        visits = np.diff(cohort.rows.starts)
        most = MOST_SCANNED_ROWS / np.clip(visits @ visits / n_rows / USUAL_VISITS, 1, 16)
        self._scan = self._rescan = None
        if n_rows > most:
            lines, size = BrokenLines(model.smoother), int(SAMPLED_SHARE * most)
            self._scan = self._rescan = Scan(model.smoother, lines, size)
            if RESCANNED_SHARE * n_rows > size:
                self._rescan = Scan(model.smoother, lines, int(RESCANNED_SHARE * n_rows))

    @property
    def loss(self) -> float:
        return self._loss(self.best)

    def at_edge(self, position: int) -> bool:
        log_size = math.log(self.best[position].size / self._whole)
        return not self._bottom + STEP < log_size < self._top - STEP / 4

    def run(self) -> None:
        """Search for one size for all the free windows, and then for each in turn."""
        with progress_bar(self._cohort.progress, "Choosing the window") as advance:
            self._minimize(self._free, advance)
            if len(self._free) > 1 and math.isfinite(self.loss):
                for position in [*self._free, *self._free]:
                    self._minimize([position], advance)

    def _moved(self, positions: Sequence[int], log_size: float) -> Windows:
        size = self._whole * math.exp(min(log_size, self._top))
        return self._resized(dict.fromkeys(positions, size))

    def _resized(self, sizes: dict[int, float]) -> Windows:
        return tuple(
            window.resized(sizes[position], self._cohort.n_rows) if position in sizes else window
            for position, window in enumerate(self.best)
        )

    def _loss(self, windows: Windows) -> float:
        if windows not in self._losses:
            residuals = self._model.estimate(windows).scored_residuals()
            loss = self._model.smoother.sum_of_squares(residuals)
            self._losses[windows] = math.inf if math.isnan(loss) else loss
        return self._losses[windows]

    def _scanned_loss(self, windows: Windows, scan: Scan | None) -> Scanned:
        if scan is None:
            return Scanned(self._loss(windows), np.zeros(1))
        if (windows, scan) not in self._scanned:
            self._scanned[windows, scan] = scan.score(self._model.estimate(windows))
        return self._scanned[windows, scan]

    def _value(self, loss: float) -> float:
        return self._cohort.n_rows * math.log(loss + ROUNDING * self._cohort.total_weight)

    def _minimize(self, positions: Sequence[int], advance: Callable[[int], object]) -> None:
        tried: dict[float, float] = {}

        def objective(log_size: float) -> float:
            advance(1)
            tried[log_size] = self._value(self._loss(self._moved(positions, log_size)))
            return tried[log_size]

        lattice = np.arange(self._top, self._bottom - STEP, -STEP).tolist()

        def scanned_at(index: int) -> Scanned:
            advance(1)
            return self._scanned_loss(self._moved(positions, lattice[index]), self._scan)

        scanned = self._sweep(scanned_at, len(lattice))
        for index in self._minima(scanned):
            if self._settle(objective, positions, lattice[: len(scanned)], index):
                continue
            index = _walk_downhill(index, lambda i: objective(lattice[i]), len(lattice))
            if math.isfinite(objective(lattice[index])) and (index or self._scan is None):
                self._refine(objective, lattice[index])

        found = self._moved(positions, min(tried, key=lambda size: (round(tried[size], 6), -size)))
        if len(positions) == len(self._free) or self._loss(found) < self.loss:
            self.best = found

    def _sweep(self, scanned_at: Callable[[int], Scanned], count: int) -> list[Scanned]:
        """Down the lattice, until a window is singular and so every narrower one is.

        Far past the best window only the variance adds to the score, and nearly triples in a
        stride. A better window within the stride would keep it from doubling.
        """
        scanned: list[Scanned] = []
        while len(scanned) < count and not (scanned and math.isinf(scanned[-1].loss)):
            values = [self._value(one.loss) for one in scanned] or [0.0]
            excess, ahead = values[-1] - min(values), len(scanned) + STRIDE - 1
            if self._scan and excess > LEAST_STRIDING_EXCESS and ahead < count:
                far = scanned_at(ahead)
                if 2 * excess < self._value(far.loss) - min(values) < math.inf:
                    scanned += [far] * STRIDE
                    continue
            scanned.append(scanned_at(len(scanned)))
        return scanned

    def _minima(self, scanned: list[Scanned]) -> list[int]:
        values = [self._value(one.loss) for one in scanned]
        padded, best = [math.inf, *np.round(values, 6), math.inf], int(np.argmin(values))
        dips = [i for i in range(len(values)) if padded[i] > padded[i + 1] <= padded[i + 2]]
        differences = {i: scanned[i].shares - scanned[best].shares for i in dips}
        noise = {i: self._scan.noise(differences[i]) if self._scan else 0 for i in dips}
        close = [i for i in dips if values[i] <= values[best] + RIVAL_MARGIN + 2 * noise[i]]
        return sorted(close, key=values.__getitem__)[:MOST_MINIMA] or [0]

    def _settle(
        self,
        objective: Callable[[float], float],
        positions: Sequence[int],
        lattice: list[float],
        index: int,
    ) -> bool:
        """Whether a scan places a minimum precisely, and a score in full there bears it out."""
        scan = self._rescan
        if scan is None or not scan.lines.follow(self._moved(positions, lattice[index] - STEP)):
            return False

        def value(log_size: float) -> float:
            return self._value(self._scanned_loss(self._moved(positions, log_size), scan).loss)

        def shares(log_size: float) -> Floats:
            return self._scanned_loss(self._moved(positions, log_size), scan).shares

        index = _walk_downhill(index, lambda i: value(lattice[i]), len(lattice))
        if not 0 < index < len(lattice) - 1:
            return False
        wide, centre, narrow = lattice[index - 1 : index + 2]
        wider, narrower = value(wide) - value(centre), value(narrow) - value(centre)
        error = STEP / 2 * scan.noise(shares(wide) - shares(narrow))
        if not error < MOST_SIZE_ERROR * (wider + narrower) < math.inf:
            return False
        # The score is no parabola, so the centre may be better than the vertex.
        best, other = sorted([centre + _vertex(wider, narrower), centre], key=value)
        if value(other) - value(best) < 2 * scan.noise(shares(other) - shares(best)):
            objective(other)
        self._unscored += [self._moved(positions, wide), self._moved(positions, narrow)]
        return abs(objective(best) - value(best)) < 1 + 3 * scan.noise(shares(best))

    def _refine(self, objective: Callable[[float], float], centre: float) -> None:
        level = objective(centre)
        if self._scan is not None:
            # Each score is dear, and this many rows make the curve smooth: one parabola will do.
            wider, narrower = objective(centre + STEP) - level, objective(centre - STEP) - level
            if 0 < wider + narrower < math.inf:
                objective(centre + _vertex(wider, narrower))
            return
        from scipy.optimize import minimize_scalar

        minimize: Callable[..., Any] = serial_blas(minimize_scalar)
        minimize(
            lambda log_size: round(min(objective(log_size) - level, 1e9), 6),
            bounds=(centre - STEP, min(centre + STEP, self._top)),
            method="bounded",
            options={"xatol": 1e-3, "maxiter": 10},
        )

    @cached_property
    def undersmoothed(self) -> LocalEstimate:
        """The fit with narrower windows, or with the narrowest of them that the data can bear.

        A local constant is biased wherever the times are uneven, so it becomes a local line.
        """
        cap = WIDEST_UNDERSMOOTHED * self._whole * (1 + self._degree // 2)
        cap *= 2 if self._by_neighbors else 1
        degrees = dict.fromkeys([max(self._degree, self._least_degree), self._degree])
        n_gaps = len(self._model.estimate(self.best).mind_gaps().gaps.ranges)
        for blend in (1, 0.75, 0.5, 0.25, 0):
            sizes = [w.size * min(UNDERSMOOTHING, cap / w.size) ** blend for w in self.best]
            windows = self._resized({position: sizes[position] for position in self._free})
            for degree in degrees:
                estimate = self._model.estimate(windows, degree).mind_gaps()
                if len(estimate.gaps.ranges) <= n_gaps and estimate.is_defined_everywhere():
                    return estimate
        return estimate

    @cached_property
    def tested(self) -> LocalEstimate:
        return self._model.estimate(self.best)

    def table(self) -> pd.DataFrame:
        losses = {windows: self._loss(windows) for windows in [*self._losses, *self._unscored]}
        sizes = [[window.size for window in windows] for windows in losses]
        table = pd.DataFrame(sizes, columns=self._names)
        scores = self._scores(list(losses.values()))
        table.insert(len(self.best), "score", scores, allow_duplicates=True)
        return table

    @serial_blas
    def profiles(self) -> dict[str, pd.Series]:
        profiles = {}
        for position in self._free:
            centre = math.log(self.best[position].size / self._whole)
            log_sizes = (centre + STEP * k / 2 for k in range(-8, 9))
            line = dict.fromkeys(self._moved([position], log_size) for log_size in log_sizes)
            name = "neighbors" if self._by_neighbors else "bandwidth"
            sizes = pd.Index([float(windows[position].size) for windows in line], name=name)
            scores = self._scores([self._loss(windows) for windows in line])
            profiles[self._names[position]] = pd.Series(scores, sizes)
        return profiles

    def _scores(self, losses: list[float]) -> Floats:
        return caller_score(np.where(np.isinf(losses), np.nan, losses), self._cohort)


def _vertex(wider: float, narrower: float) -> float:
    """Where the parabola is least that rises by these amounts, one step to each side."""
    return STEP / 2 * (narrower - wider) / (narrower + wider)


def _walk_downhill(index: int, value: Callable[[int], float], count: int) -> int:
    """To a minimum on the lattice. From a singular window the way down is to wider ones."""
    for step in (-1, 1):
        while 0 <= index + step < count and (
            value(index + step) < value(index) - 1e-6 or (step < 0 and math.isinf(value(index)))
        ):
            index += step
    return index
