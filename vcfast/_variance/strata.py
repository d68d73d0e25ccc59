"""Stratified samples of units: their covariances, degrees of freedom and resampling."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import starmap
from typing import NamedTuple

import numpy as np

from vcfast._support.types import Counts, Floats, Indices
from vcfast._variance.kinds import crossed
from vcfast._variance.score_test import Projections


class Strata(NamedTuple):
    """A unit that is sampled but not present, as one outside a domain is, has a score of zero."""

    name: str
    sampled: Floats  # [stratum]: how many units
    present: Floats

    @property
    def freedom(self) -> int:
        return max(int(self.present.sum()) - len(self.present), 1)

    @property
    def _factors(self) -> Floats:
        return self.sampled / (self.sampled - 1)

    def totals(self, scores: Floats, strata: Indices) -> Floats:
        """Of some units' scores, as [stratum][parameter]."""
        from scipy.sparse import csc_array

        count = len(strata)
        shape = len(self.sampled), count
        return np.asarray(csc_array((np.ones(count), strata, np.arange(count + 1)), shape) @ scores)

    def scaled(self, scores: Floats, strata: Indices) -> Floats:
        """Their products, less those of the `excess`, add up to the stratified meat."""
        return scores * np.sqrt(self._factors)[strata, None]

    def excess(self, totals: Floats) -> Floats:
        return totals / np.sqrt(self.sampled - 1)[:, None]

    def centred(self, scores: Floats, strata: Indices, totals: Floats) -> Floats:
        """Their products, with those of the `absent`, add up to the stratified meat too."""
        return self.scaled(scores - (totals / self.sampled[:, None])[strata], strata)

    def absent(self, totals: Floats) -> Floats:
        """For each stratum, one score that stands for all its units that are not present."""
        sizes = np.sqrt(self._factors * (self.sampled - self.present)) / self.sampled
        return -totals * sizes[:, None]

    def centred_blocks(
        self, blocks: Callable[[], Iterable[Floats]], strata: Indices
    ) -> Iterator[Floats]:
        """Both, in two passes over the scores of all the units in order."""

        def labelled() -> Iterator[tuple[Floats, Indices]]:
            first = 0
            for scores in blocks():
                yield scores, strata[first : (first := first + len(scores))]

        totals = reduce(np.add, starmap(self.totals, labelled()))
        yield from (self.centred(scores, own, totals) for scores, own in labelled())
        yield self.absent(totals)

    def as_simple_sample(self, projections: Projections) -> Projections:
        """For the score test: as from a sample without strata that has the same degrees of freedom.
        The sandwich is the stratified one, and loses the factor that makes it unbiased."""
        design, count = projections.design, self.freedom + 1
        if np.isinf(design.n_units):
            return projections
        ratio = max(design.n_units / count, 1)
        design = design._replace(
            n_units=min(count, design.n_units), absorbed=design.absorbed * ratio,
            shares=design.shares * ratio**0.5, dominant=design.dominant * ratio**0.5,
        )  # fmt: skip
        sandwich, influences = projections.sandwich * (1 - 1 / count), projections.influences
        return projections._replace(
            design=design, sandwich=sandwich, influences=influences / ratio**0.5
        )

    def resampled(self, strata: Indices, generator: np.random.Generator) -> Counts:
        """How often each unit is taken, in a half-sample of each stratum.

        Half of a stratum's units count twice. Drawing with replacement would understate the
        variance, by a half with two units a stratum. An odd one out counts three times with a
        chance of a quarter, and otherwise once.
        """
        sizes = self.sampled.astype(np.int64)
        absent = np.repeat(np.arange(len(sizes)), sizes - self.present.astype(np.int64))
        # Strata take their turns as their first units do, so that labels change nothing.
        firsts = np.unique(strata, return_index=True)[1]
        every = np.r_[strata, absent[np.argsort(firsts[absent], kind="stable")]]
        order = np.lexsort((generator.random(len(every)), every))
        ranks = np.empty(len(every), np.int64)
        ranks[order] = np.arange(len(every)) - (np.cumsum(sizes) - sizes)[every[order]]
        is_tripled = (generator.random(len(strata))[firsts] < 0.25)[strata]
        ranks, halves, is_odd = ranks[: len(strata)], sizes[strata] // 2, sizes[strata] % 2 == 1
        odd_one = np.where(is_tripled, ranks == 0, ranks == halves) & is_odd
        return (2 * (ranks < halves) + odd_one).astype(np.int32)


class Squares(NamedTuple):
    """The sum of the products of some units' scores, or if not `full` its diagonal, in one pass."""

    strata: Strata | None
    full: bool

    def of(self, scores: Floats, strata: Indices | None) -> tuple[Floats, Floats | None]:
        """Those of separate units add up."""
        if self.strata is None or strata is None:
            return crossed(scores, scores, self.full), None
        scaled = self.strata.scaled(scores, strata)
        return crossed(scaled, scaled, self.full), self.strata.totals(scores, strata)

    def finished(self, products: Floats, totals: Floats | None) -> Floats:
        if self.strata is None or totals is None:
            return products
        excess = self.strata.excess(totals)
        return products - crossed(excess, excess, self.full)
