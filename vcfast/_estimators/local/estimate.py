"""What the local estimators share: standard errors and influence, from each subject's changes."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from vcfast._core import kernels
from vcfast._data.cohort import Cohort
from vcfast._data.store import add
from vcfast._estimators.contract import Estimand, Kind
from vcfast._estimators.local.gaps import UnspannedGaps
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import Windows
from vcfast._estimators.lone import LoneSubjects
from vcfast._estimators.settings import caller_score, dispersion, is_rounding
from vcfast._estimators.spline.default_tests import WithDefaultTests
from vcfast._estimators.state.tables import Document
from vcfast._estimators.state.writer import TableWriter
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError, listed, warn
from vcfast._support.types import Counts, Floats, Indices, Mask
from vcfast._variance.freedom import Influences
from vcfast._variance.kinds import ROBUST_KINDS, Scores, is_deleted, sandwich
from vcfast._variance.representatives import MOST_UNSAMPLED, Representatives

BLOCK_DOUBLES = 2**20
# How many answers about all the terms are kept, and for at most how many terms times times.
MOST_REMEMBERED = 5
MOST_REMEMBERED_POINTS = 1024
# Cook's distance sums the change in the fit over this many groups of rows, each at one time.
DISTANCE_GROUPS = 64


class LocalEstimate(WithDefaultTests):
    """Curves come as [..., term, time] and rows in order of time."""

    gaps = UnspannedGaps()

    def __init__(self, smoother: Smoother, windows: Windows, lone: LoneSubjects | None) -> None:
        super().__init__(smoother.cohort)
        self._smoother = smoother
        self._windows = windows
        self._lone = lone
        self.degree = smoother.degree
        self._order = smoother.order
        self._weights = smoother.weights
        self._remembered: dict[object, Floats] = {}

    @abstractmethod
    def _curves(self, terms: Indices, times: Floats, derivative: int) -> Floats: ...

    @abstractmethod
    def _resampled(
        self, terms: Indices, times: Floats, derivative: int, multiplicities: Counts
    ) -> Floats: ...

    @abstractmethod
    def _changes(
        self, terms: Indices, times: Floats, derivative: int, subjects: Indices, deleted: bool
    ) -> Floats: ...

    @abstractmethod
    def _fit_rows(self) -> tuple[Floats, Floats]:
        """The residuals, and each term's share of each row's leverage."""

    @abstractmethod
    def _held_out_residuals(self, rows: Indices, multiplicity: Counts) -> Floats: ...

    @abstractmethod
    def deleted_residuals(self, rows: Indices | None = None) -> Floats:
        """From the fit without each row's subject; the search for a window scores these."""

    @abstractmethod
    def _covariates(self, rows: slice) -> Floats: ...

    def _sum_changes(self, times: Floats, grams: Floats | None = None) -> Floats | None:
        """`kernels.square_changes` of all the deleted changes, or with `grams` `weigh_changes`, if
        there is a way that does not write them out."""
        return None

    def mind_gaps(self) -> Self:
        """From now on, do not extrapolate into the gaps that the windows do not span."""
        self.gaps = UnspannedGaps.of(self._smoother, self._windows)
        return self

    @property
    def lone(self) -> LoneSubjects | None:
        return self._lone

    def saved_state(self, cohort: Cohort, times: Floats, gives_limits: bool) -> Document:
        unmasked = copy.copy(self)  # since a NaN in the tables would spread to other terms
        unmasked._lone = self.lone and self.lone._replace(directions=self.lone.directions[:, :0])
        writer = TableWriter(unmasked, cohort, times, self.degree)
        return writer.document(gives_limits) | {"lone": self.lone and self.lone.document()}

    def scored_residuals(self, rows: Indices | None = None) -> Floats:
        """The deleted residuals, but zero for the subjects who cannot be left out."""
        residuals = self.deleted_residuals(rows)
        if self.lone:
            subjects = self._order.subjects if rows is None else self._order.subjects[rows]
            residuals[self._is_lone[subjects]] = 0
        return residuals

    @cached_property
    def _is_lone(self) -> Mask:
        return self._cohort.subjects.isin(self.lone.subjects if self.lone else ())

    def all_curves(self, times: Floats) -> Floats:
        """As [term][time], whether or not a time lies in a gap."""
        return self._curves(np.arange(len(self._cohort.terms.names)), times, 0)

    def values(self, estimand: Estimand) -> Floats:
        return self._evaluate(self._curves, estimand)

    def resampled(self, estimand: Estimand, multiplicities: Counts) -> Floats:
        return self._evaluate(self._resampled, estimand, multiplicities)

    def _evaluate(self, find: Callable[..., Floats], estimand: Estimand, *more: object) -> Floats:
        """Beyond the ends a curve continues along its tangent, which is flat for degree 0."""
        terms = _used_terms(estimand)
        inside = np.clip(estimand.times, *self._cohort.time_range)
        beyond = estimand.times - inside

        def at_inside(derivative: int) -> Floats:
            return self.gaps.curves(lambda t, d: find(terms, t, d, *more), inside, derivative)

        curves = at_inside(estimand.derivative)
        if beyond.any() and estimand.derivative == 0 < self.degree:
            curves = curves + beyond * at_inside(1)
        elif estimand.derivative > 1:
            curves = curves * (beyond == 0)
        return _combined(estimand, terms, curves)

    def scores(self, estimand: Estimand, deleted: bool) -> Scores:
        def total(function: Callable[[Floats], Any]) -> Any:
            blocks = partial(self._blocks, estimand, deleted)
            strata, codes = self._cohort.strata, self._cohort.batch.strata
            if strata and codes is not None:
                return reduce(add, map(function, strata.centred_blocks(blocks, codes)))
            return reduce(add, map(function, blocks()))

        return Scores(None, total, self._cohort.n_subjects)

    def _covariance(self, estimand: Estimand, kind: Kind, full: bool) -> Floats:
        is_small = estimand.weights.shape[-1] * len(estimand.times) <= MOST_REMEMBERED_POINTS
        what: Kind = kind
        find: Callable[[Estimand], Floats] = partial(super()._covariance, kind=kind, full=True)
        # A curve that is one term needs none of the products of two terms.
        is_plain = kind in ROBUST_KINDS and ROBUST_KINDS[kind].covariance is sandwich
        is_own = is_plain and (np.count_nonzero(estimand.weights, axis=1) == 1).all()
        is_known = _question(estimand, kind) in self._remembered
        if is_own and not is_known and (len(estimand.weights) == 1 or not full):
            what, find = (kind, "within terms"), partial(self._within_terms, kind)
        if not (is_small and (full or _question(estimand, what) in self._remembered)):
            return super()._covariance(estimand, kind, full)
        by_all = self._for_all_terms(estimand, what, find)
        covariance = _from_all_terms(estimand, _from_all_terms(estimand, by_all).T)
        return covariance.copy() if full else np.diag(covariance)

    def _within_terms(self, kind: Kind, estimand: Estimand) -> Floats:
        """The covariance of all the terms, but with zeros between one term and another."""
        scores, n_terms = self.scores(estimand, is_deleted(kind)), len(estimand.weights)
        shape, threads = (-1, n_terms, len(estimand.times)), self._cohort.threads

        def square(block: Floats) -> Floats:
            return kernels.square_changes(np.ascontiguousarray(block).reshape(shape), threads)

        squares = self._sum_changes(estimand.times) if self._is_plain(estimand, kind) else None
        if squares is None or np.isnan(squares).any():  # the blocks tell who is to blame
            squares = scores.total(square)
        covariance = np.zeros(shape[1:] * 2)
        covariance[range(n_terms), :, range(n_terms)] = squares
        return covariance.reshape(n_terms * len(estimand.times), -1)

    def _is_plain(self, estimand: Estimand, kind: Kind) -> bool:
        """Whether the scores are just the changes in the curves from leaving out each subject."""
        (start, end), times = self._cohort.time_range, estimand.times
        is_adjusted = self.lone or self._cohort.strata or self.gaps.contain(times).any()
        is_inside = start <= times.min() and times.max() <= end
        return is_deleted(kind) and is_inside and not (estimand.derivative or is_adjusted)

    def influences(self, estimand: Estimand) -> Influences:
        subjects, counts = self._sample

        def find(asked: Estimand) -> Floats:
            return np.vstack([*self._blocks(asked, True, subjects)])

        if estimand.weights.shape[-1] * len(estimand.times) > MOST_REMEMBERED_POINTS:
            return Influences(find(estimand).T, counts)
        by_all = self._for_all_terms(estimand, "sample", find)
        return Influences(_from_all_terms(estimand, by_all).T, counts)

    def _for_all_terms(
        self, estimand: Estimand, what: Kind, find: Callable[[Estimand], Floats]
    ) -> Floats:
        """Bands and tests ask about each curve in turn, and one pass answers for all."""
        key = _question(estimand, what)
        answer = self._remembered.get(key)
        if answer is None:
            answer = find(Estimand(np.eye(estimand.weights.shape[-1]), *estimand[1:3]))
            self._remembered = dict([*self._remembered.items(), (key, answer)][-MOST_REMEMBERED:])
        return answer

    @cached_property
    def _sample(self) -> tuple[Indices, Floats]:
        sample = Representatives.everyone(self._cohort.n_subjects)
        if self._cohort.n_subjects > MOST_UNSAMPLED:
            typical = float(np.nanmean(self._distances))
            sample = Representatives.by_distance(self._distances, typical)
        return np.asarray(sample.rows, np.int64), sample.counts

    def _blocks(
        self, estimand: Estimand, deleted: bool, subjects: Indices | None = None
    ) -> Iterator[Floats]:
        """The changes in the estimand, as [subject][point], for a block of subjects at a time."""
        subjects = np.arange(self._cohort.n_subjects) if subjects is None else subjects
        step = max(2, BLOCK_DOUBLES // (estimand.weights.shape[-1] * len(estimand.times)))
        for part in np.array_split(subjects, max(len(subjects) // step, 1)):
            changes = self._evaluate(self._changes, estimand, part, deleted)
            if deleted and self.lone:
                changes[self._is_lone[part]] = 0
            lost = np.isnan(changes[:, 0])
            lost[lost] = np.isnan(changes[lost]).all(axis=1)
            if deleted and lost.any() and not lost.all():
                raise self._essential(part[lost], estimand.times)
            yield changes

    def _essential(self, subjects: Indices, times: Floats) -> IdentificationError:
        cohort = self._cohort
        noun = "Subject" if len(subjects) == 1 else "Each of the subjects"
        return IdentificationError(
            f"{noun} {listed(cohort.subjects[subjects])} alone determines the fit within "
            f"{cohort.timescale.name} {cohort.timescale.describe(times.min(), times.max())}, so "
            "leaving out a subject, as cross-validation and the jackknife do, is undefined. "
            "Widen the window, or remove the term that depends on that subject."
        )

    @cached_property
    def _rows(self) -> tuple[Floats, Floats]:
        return self._fit_rows()

    @property
    def edf(self) -> Floats:
        return np.nansum(self._rows[1], axis=0)

    @property
    def is_perfect(self) -> bool:
        return bool(is_rounding(np.nansum(self._weights * self._rows[0] ** 2), self._cohort))

    def residuals(self) -> Floats:
        return self._order.in_cohort_order(self._rows[0])

    def cv_score(self, folds: int | None = None) -> float:
        cohort, order = self._cohort, self._order
        if folds is None:
            residuals = self._exactly_deleted
        else:
            cohort.verify()
            residuals, fold_of = np.empty(cohort.n_rows), cohort.folds(folds)
            for fold in range(folds):
                rows = np.flatnonzero(fold_of[order.subjects] == fold)
                residuals[rows] = self._held_out_residuals(rows, (fold_of != fold).astype(np.int32))
        lost = np.isnan(residuals)
        if lost.any() and (singular := np.isnan(self._rows[0])).any():
            opening = "The CV score is NaN, since the fit is"
            warn(cohort.undefined_at(order.times, singular, opening))
        elif lost.any() and folds and not np.isnan(self._exactly_deleted).any():
            raise IdentificationError(
                f"One of the {folds} folds alone determines part of the fit, so it cannot be left "
                "out. Use more folds or a wider window."
            )
        elif lost.any():
            lost = np.isnan(self._exactly_deleted)
            raise self._essential(np.unique(order.subjects[lost]), order.times[lost])
        return float(caller_score(self._smoother.sum_of_squares(residuals), cohort))

    def is_defined_everywhere(self) -> bool:
        """Whether no window is singular, between the rows or without a row's subject."""
        grid = np.linspace(*self._cohort.time_range, 200)
        if np.isnan(self.all_curves(grid[~self.gaps.contain(grid)])).any():
            return False
        return self._can_spare_any_subject()

    def _can_spare_any_subject(self) -> bool:
        return not np.isnan(self.scored_residuals()).any()

    @cached_property
    def _exactly_deleted(self) -> Floats:
        return self.deleted_residuals()

    def leverages_and_distances(self) -> tuple[Floats, Floats]:
        residuals, leverages = self._rows
        edf = self.edf.sum()
        scale = edf * dispersion(np.nansum(self._weights * residuals**2), edf, self._cohort)
        by_subject = self._order.sum_by_subject(np.nansum(leverages, axis=1))
        return by_subject, self._distances / (scale or 1)

    @cached_property
    def _distances(self) -> Floats:
        """The weighted sum of squared changes in the fit from leaving out each subject."""
        times = self._order.times
        starts = np.unique(np.searchsorted(times, times[:: -(-len(times) // DISTANCE_GROUPS)]))
        groups = [slice(*ends) for ends in zip(starts, [*starts[1:], len(times)], strict=True)]
        grams = np.array([self._gram(group) for group in groups])
        middles = np.array([times[(g.start + g.stop) // 2] for g in groups])

        terms, everyone = np.arange(grams.shape[1]), np.arange(self._cohort.n_subjects)
        defined = ~np.isnan(self.all_curves(middles)).any(axis=0)
        distances, grams = np.zeros(len(everyone)), grams[defined].transpose(1, 2, 0).copy()
        if defined.any() and (found := self._sum_changes(middles[defined], grams)) is not None:
            return found
        step = BLOCK_DOUBLES // (len(terms) * DISTANCE_GROUPS)
        for start in range(0, len(everyone) * defined.any(), step):
            part = everyone[start : start + step]
            changes = np.ascontiguousarray(self._changes(terms, middles[defined], 0, part, True))
            distances[part] = kernels.weigh_changes(changes, grams, self._cohort.threads)
        return distances

    def _gram(self, rows: slice) -> Floats:
        x = self._covariates(rows)
        return x.T @ (self._weights[rows, None] * x)


def _question(estimand: Estimand, what: Kind) -> object:
    return estimand.times.tobytes(), estimand.derivative, what


def _from_all_terms(estimand: Estimand, flat: Floats) -> Floats:
    terms = _used_terms(estimand)
    return _combined(estimand, terms, flat.reshape(len(flat), -1, len(estimand.times))[:, terms])


def _used_terms(estimand: Estimand) -> Indices:
    return np.flatnonzero(estimand.weights.any(axis=0))


def _combined(estimand: Estimand, terms: Indices, curves: Floats) -> Floats:
    """From [..., term, time] to [..., estimand]. A term without weight passes on no NaN."""
    if estimand.by_time is None and np.array_equal(estimand.weights[:, terms], np.eye(len(terms))):
        return curves.reshape(*curves.shape[:-2], -1)
    combined = np.zeros((*curves.shape[:-2], len(estimand.weights), len(estimand.times)))
    for row, position in np.argwhere(estimand.weights[:, terms]):
        weight = estimand.weight_of(row, terms[position])
        combined[..., row, :] += np.where(weight != 0, weight * curves[..., position, :], 0)
    return combined.reshape(*curves.shape[:-2], -1)
