"""What a solved spline finds in one batch of subjects. Each result merges with other batches'."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vcfast._core import Column, Deletion, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.store import add
from vcfast._estimators.spline.design import SplineDesign
from vcfast._support.blas import serial_blas
from vcfast._support.types import Floats
from vcfast._variance.representatives import Representatives
from vcfast._variance.strata import Squares, Strata

BLOCK_DOUBLES = 2**21
STRATIFIED_BLOCK = 4096  # subjects, whose scores then stay in the cache
# Up to this many subjects that cannot be left out are named, and can be passed over.
MOST_NAMED = 64


class ScoreSums(NamedTuple):
    loss: float
    meat: Floats | None = None
    n_essential: int = 0  # subjects that cannot be left out; they void the rest
    essential: tuple[object, ...] = ()  # the first few
    sample: Representatives | None = None  # with their scores
    distances: Floats | None = None  # by subject, only of a cohort in memory
    totals: Floats | None = None  # of the scores in each stratum

    def merged(self, other: "ScoreSums") -> "ScoreSums":
        sample = self.sample.merged(other.sample) if self.sample and other.sample else None
        named = (self.essential + other.essential)[:MOST_NAMED]
        loss, meat, n_essential = add(self[:3], other[:3])
        return ScoreSums(
            loss, meat, n_essential, named, sample, None, add(self.totals, other.totals)
        )


def runs_without(skipped: tuple[object, ...], batch: Batch) -> list[tuple[int, int]]:
    """The first and the end of each run of adjacent subjects that are not skipped."""
    if not skipped:
        return [(0, batch.n_subjects)]
    stops = [-1, *np.flatnonzero(batch.subjects.isin(skipped)).tolist(), batch.n_subjects]
    return [(stop + 1, end) for stop, end in pairwise(stops) if stop + 1 < end]


class SubjectPass(NamedTuple):
    """With a deletion, residuals are those of the fit without the subject.

    Sums over subjects pass over the `skipped` ones, which cannot be left out.
    """

    design: SplineDesign
    coefficients: Floats
    deletion: Deletion | None = None
    skipped: tuple[object, ...] = ()
    strata: Strata | None = None

    def run(self, rows: Rows, threads: int, **outputs: Floats | None) -> tuple[float, int]:
        """The weighted loss, and how many subjects cannot be left out."""
        design = self.design
        return kernels.subject_pass(
            rows, design, design.edges, self.coefficients, self.deletion, threads, **outputs
        )

    def loss(self, batch: Batch) -> tuple[float, int]:
        runs = [batch.rows.subjects(*ends) for ends in self._runs(batch)]
        return reduce(add, (self.run(rows, batch.threads) for rows in runs), (0.0, 0))

    def _runs(self, batch: Batch) -> list[tuple[int, int]]:
        return runs_without(self.skipped, batch)

    def residuals(self, batch: Batch) -> Floats:
        residuals = np.empty(batch.n_rows)
        self.run(batch.rows, batch.threads, residuals_out=residuals)
        return residuals

    def leverages_and_distances(self, batch: Batch) -> tuple[Floats, Floats]:
        leverages, distances = np.empty((2, batch.n_subjects))
        self.run(batch.rows, batch.threads, leverages_out=leverages, distances_out=distances)
        return leverages, distances

    def row_leverages(self, batch: Batch) -> Floats:
        """Of independent rows, with their own weights."""
        design, rows = self.design, batch.rows
        if self.deletion and (inverse := self.deletion.inverse) is not None and not rows.arguments:
            return kernels.row_leverages(rows, design, design.edges, inverse, batch.threads)
        leverages, each_row = np.empty(batch.n_rows), np.arange(batch.n_rows + 1)
        self.run(rows._replace(starts=each_row), batch.threads, leverages_out=leverages)
        return leverages

    def predictors(self, batch: Batch) -> Floats:
        """From the residuals of a response of zero. Any other would round tiny predictors away."""
        rows, residuals = batch.rows, np.empty(batch.n_rows)
        zeros = Column(np.broadcast_to(0.0, batch.n_rows))
        rows = rows._replace(columns=(*rows.columns[:-1], zeros))
        self.run(rows, batch.threads, residuals_out=residuals)
        return np.negative(residuals, out=residuals)

    def _blocks(self, batch: Batch, most: int) -> list[slice]:
        return [
            slice(first, min(first + most, end))
            for start, end in self._runs(batch)
            for first in range(start, end, most)
        ]

    def _stratified(self, squares: Squares, distances: Floats | None, batch: Batch) -> Any:
        """What `run` returns, and then what `squares` does. NumPy's part is as long as the
        kernel's, so the threads take whole blocks if there are enough."""
        assert batch.strata is not None
        strata, size = batch.strata, self.design.size
        blocks = self._blocks(batch, min(max(1, BLOCK_DOUBLES // size), STRATIFIED_BLOCK))
        is_split = len(blocks) >= 2 * batch.threads > 2

        def sums(own: slice) -> tuple[Any, ...]:
            scores = np.empty((own.stop - own.start, size))
            found = self.run(
                batch.rows.subjects(own.start, own.stop), 1 if is_split else batch.threads,
                scores_out=scores, distances_out=None if distances is None else distances[own],
            )  # fmt: skip
            return *found, *squares.of(scores, strata[own])

        if not is_split:
            return reduce(add, map(sums, blocks), None)
        with ThreadPoolExecutor(batch.threads) as pool:
            return reduce(add, pool.map(serial_blas(sums), blocks))

    def total(
        self, function: Callable[[Floats], Any], width: int, totals: Floats | None, batch: Batch
    ) -> Any:
        """The sum of a function of the subjects' scores, over blocks of subjects. With the
        `totals` of the strata, the scores are centred."""
        total = None
        for own in self._blocks(batch, max(1, BLOCK_DOUBLES // max(self.design.size, width))):
            scores = np.empty((own.stop - own.start, self.design.size))
            self.run(batch.rows.subjects(own.start, own.stop), batch.threads, scores_out=scores)
            if self.strata and totals is not None and batch.strata is not None:
                scores = self.strata.centred(scores, batch.strata[own], totals)
            total = add(total, function(scores))
        return total

    def score_sums(self, with_meat: bool, batch: Batch) -> ScoreSums:
        size, distances = self.design.size, np.zeros(batch.n_subjects)
        meat = np.empty((size, size)) if with_meat else None
        kept = None if self.deletion is None else distances
        loss, n_essential, total, totals = (
            0.0,
            0,
            None if meat is None else np.zeros_like(meat),
            None,
        )
        if self.strata:
            if found := self._stratified(Squares(self.strata, with_meat), kept, batch):
                loss, n_essential, products, totals = found
                total = products if with_meat else None
        elif self.deletion is None:
            return ScoreSums(self.run(batch.rows, batch.threads, meat_out=meat)[0], meat)
        else:
            for first, end in self._runs(batch):
                rows, own = batch.rows.subjects(first, end), distances[first:end]
                found = self.run(rows, batch.threads, meat_out=meat, distances_out=own)
                loss, n_essential, total = add((loss, n_essential, total), (*found, meat))
        named = tuple(batch.subjects[np.isnan(distances)][:MOST_NAMED]) if n_essential else ()
        return ScoreSums(loss, total, n_essential, named, None, kept, totals)

    def sample(self, typical: float | None, found: ScoreSums, batch: Batch) -> Representatives:
        """The scores of the subjects who stand for all, given their `typical` distance, or else
        of every subject."""
        if typical is None or found.distances is None:
            sample, rows = Representatives.everyone(batch.n_subjects), batch.rows
        else:
            sample = Representatives.by_distance(found.distances, typical)
            rows = batch.select(np.asarray(sample.rows, np.int64))
        scores = np.empty((len(sample.counts), self.design.size))
        self.run(rows, batch.threads, scores_out=scores)
        if self.skipped:
            scores[batch.subjects[np.asarray(sample.rows, np.int64)].isin(self.skipped)] = 0
        return sample._replace(rows=scores)

    def sampled_score_sums(self, with_meat: bool, typical: float | None, batch: Batch) -> ScoreSums:
        """Both in one read, and without what grows with the subjects."""
        found = self.score_sums(with_meat, batch)
        return found._replace(sample=self.sample(typical, found, batch), distances=None)
