"""A fitted spline, with or without a penalty."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vcfast._core import kernels
from vcfast._data.cohort import Cohort
from vcfast._data.store import add
from vcfast._estimators.contract import Estimand, Kind
from vcfast._estimators.estimate import RowEstimate
from vcfast._estimators.lone import LoneSubjects, rests_on
from vcfast._estimators.settings import caller_score, dispersion, is_rounding
from vcfast._estimators.shapes import group_of, lone_peers
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.diagnose import essential_fold, essential_subjects
from vcfast._estimators.spline.lone import find_lone_subjects
from vcfast._estimators.spline.projection import Projector, project
from vcfast._estimators.spline.space import SplineSpace
from vcfast._estimators.spline.state import SplineWriter
from vcfast._estimators.spline.subject_pass import BLOCK_DOUBLES, ScoreSums
from vcfast._estimators.spline.sums import RowSums, set_size
from vcfast._estimators.spline.surface import Surface, estimate_surface, surface_meat
from vcfast._estimators.spline.system import MOST_DENSE, Factors, FoldScorer, SplineSystem
from vcfast._estimators.state.tables import Document
from vcfast._support.cached import cached_property
from vcfast._support.errors import CorrelationError, IdentificationError, InputError
from vcfast._support.limits import check_array
from vcfast._support.types import Counts, Floats, Mask
from vcfast._variance.freedom import Influences
from vcfast._variance.kinds import (
    DEFAULT_KIND,
    ROBUST_KINDS,
    Approximate,
    Scores,
    crossed,
    is_deleted,
)
from vcfast._variance.representatives import Representatives
from vcfast._variance.score_test import Projections

# With this many subjects most have so little leverage that an approximate jackknife saves time.
LEAST_APPROXIMATED = 10_000
# Of the terms of an approximate variance. Each of those is right to about eight digits.
MOST_CANCELLATION = 1e4


class SplineEstimate(RowEstimate):
    """`unpenalised` is the design of the part of the fit that no penalty holds in place.

    `added_meat` adds to the subjects' own in the jackknife and the sandwich.
    """

    own_error_kinds: tuple[str, ...] = ("model", "covariance")

    def __init__(
        self,
        system: SplineSystem,
        unpenalised: SplineDesign | None = None,
        added_meat: Floats | None = None,
    ) -> None:
        super().__init__(system.cohort)
        self.system = system
        self.added_meat = added_meat
        self._design = system.design
        self.unpenalised = unpenalised or system.design
        self._projections: dict[tuple[int, ...], Projections] = {}
        self._surface_meats: dict[Kind, Floats] = {}
        self._jackknives: dict[bool, ScoreSums] = {}

    @property
    def edf(self) -> Floats:
        return self.system.edf

    @property
    def spline(self) -> tuple[SplineSpace, Floats]:
        return self._design, self.system.coefficients

    def coefficient_covariance(self) -> Floats:
        identity = np.eye(self._design.size)
        try:
            return self.covariance_of(identity, DEFAULT_KIND, full=True)
        except IdentificationError:
            return self.covariance_of(identity, "sandwich", full=True)

    def values(self, estimand: Estimand) -> Floats:
        return self._design.values(estimand, self.system.coefficients)

    def scores(self, estimand: Estimand, deleted: bool) -> Scores:
        return self._scores(self._functionals(estimand), deleted)

    def projections(self, terms: list[int]) -> Projections:
        if (key := tuple(terms)) in self._projections:
            return self._projections[key]
        cohort, system = self._cohort, self.system
        cohort.verify()
        # One term's test is usually followed by the others', so a pass serves them all.
        group = group_of(cohort, terms) if len(terms) == 1 else terms
        if system.is_dense and (peers := lone_peers(cohort, terms)):
            projector = Projector(system, peers, None)
        elif system.is_dense and group != terms:
            projector = Projector(system, group, group, apart=True)
        else:
            projector = Projector(system, terms, group)
        sandwich = partial(self.covariance_of, kind="sandwich", full=True)
        found = project(projector, sandwich, self.added_meat is None and not cohort.strata)
        if projector.terms == terms:
            return found[0]
        self._projections |= {(t,): own for t, own in zip(projector.terms, found, strict=True)}
        return self._projections[key]

    def saved_state(self, cohort: Cohort, times: Floats, gives_limits: bool) -> Document:
        return SplineWriter(self, cohort, times).document(gives_limits)

    def _covariance(self, estimand: Estimand, kind: Kind, full: bool) -> Floats:
        return self.covariance_of(self._functionals(estimand), kind, full)

    def _times_per_block(self, n_curves: int) -> int:
        return max(128, BLOCK_DOUBLES // (self._design.size * n_curves))

    def _rests_on(self, directions: Floats, estimand: Estimand) -> Mask:
        return np.hstack(
            [
                rests_on(directions, self._functionals(estimand._replace(weights=row[None])))
                for row in estimand.weights
            ]
        )

    @cached_property
    def lone(self) -> LoneSubjects | None:
        return find_lone_subjects(self.system, self._either_deleted)

    @property
    def is_perfect(self) -> bool:
        # The sums alone are too blunt to show a perfect fit, but they rule out most.
        near = self.system.penalised_loss <= 1e-9 * self._cohort.total_weight
        return bool(near and is_rounding(self._plain.loss, self._cohort))

    def covariance_of(
        self, functionals: Floats, kind: Kind, full: bool, signed: bool = False
    ) -> Floats:
        """The covariance of some [coefficient][functional], in `full` or its diagonal. Unless
        `signed`, a negative variance is refused."""
        if kind in ROBUST_KINDS:
            scores = self._scores(functionals, is_deleted(kind), isinstance(kind, Approximate))
            return ROBUST_KINDS[kind].covariance(scores, full)
        solved = self.system.solve(functionals)
        if kind == "model":
            return crossed(solved, self._dispersion * self.system.times_gram(solved), full)
        bread = self._design.coefficients(solved)
        covariance = crossed(bread, self._surface_meat(kind) @ bread, full)
        variances = np.diag(covariance) if full else covariance
        if not signed and variances.min() < -1e-9 * variances.max():
            raise CorrelationError(
                "The covariance surface is not positive semidefinite, and gives a negative "
                "variance here. Pass fit.covariance(project=True) as the kind of standard error."
            )
        return covariance

    def _scores(self, functionals: Floats, deleted: bool, approximate: bool = False) -> Scores:
        bread = self._design.coefficients(self.system.solve(functionals))
        approximate = approximate and self._approximates and self._keeps_digits(bread)
        sums = self._jackknife(approximate) if deleted else self._plain
        skipped, strata = self._skipped if deleted else (), self._cohort.strata

        def total(function: Callable[[Floats], Any]) -> Any:
            self._cohort.verify()
            subject_pass = self.system.subject_pass(deleted, skipped, approximate)
            over_blocks = subject_pass._replace(strata=strata).total
            found = self._cohort.reduce(partial(over_blocks, function, bread.shape[1], sums.totals))
            if strata and sums.totals is not None:
                return add(found, function(strata.absent(sums.totals)))
            return found

        meat = None if sums.meat is None else add(sums.meat, self.added_meat)
        return Scores(bread, total, self._cohort.n_subjects, meat)

    def _keeps_digits(self, bread: Floats) -> bool:
        """Whether the approximate meat, which has single precision, serves for these points."""
        meat = np.asarray(self._jackknife(approximate=True).meat)
        uncancelled = np.diag(meat) @ np.square(bread)
        return bool((uncancelled <= MOST_CANCELLATION * crossed(bread, meat @ bread, False)).all())

    def _surface_meat(self, kind: Kind) -> Floats:
        if kind not in self._surface_meats:
            self._require_dense("The standard error from a covariance surface")
            self._cohort.verify()
            surface = kind if isinstance(kind, Surface) else estimate_surface(self.pearson_rows())
            self._surface_meats = {kind: surface_meat(self.system, surface)}
        return self._surface_meats[kind]

    def _require_dense(self, purpose: str) -> None:
        if not self.system.is_dense:
            raise InputError(
                f"{purpose} needs at most {MOST_DENSE:,} coefficients. Use fewer knots."
            )

    def _functionals(self, estimand: Estimand) -> Floats:
        size = self._design.size * len(estimand.weights) * len(estimand.times)
        check_array(size, "basis values", "Ask for fewer times or terms.")
        return self._design.functionals(estimand)

    def influences(self, estimand: Estimand) -> Influences:
        solved = self._design.coefficients(self.system.solve(self._functionals(estimand)))
        return Influences(solved.T @ self._sample.rows.T, self._sample.counts)

    @cached_property
    def _sample(self) -> Representatives:
        found = self._jackknife(self._approximates)
        if found.sample:
            return found.sample
        batch = self._cohort.memory("This").batch
        subject_pass = self.system.subject_pass(True, self._skipped, self._approximates)
        return subject_pass.sample(self.system.typical_distance, found, batch)

    def resampled(self, estimand: Estimand, multiplicities: Counts) -> Floats:
        cohort, design = self._cohort, self._design
        cohort.verify()
        size = max(set_size(cohort, design.edges, design.degree), design.n_entries)
        step = max(1, BLOCK_DOUBLES // size)
        replicates = []
        for start in range(0, len(multiplicities), step):
            counts = multiplicities[start : start + step]
            sums = RowSums(cohort, design.edges, design.degree, multiplicities=counts)
            equations = sums.equations(design)
            factors = Factors.of(design, equations.grams, self.system.penalty, cohort.threads)
            unknowns = factors.solve(equations.rhs)
            unknowns[~(factors.regular & self._identified(sums, False))] = np.nan
            replicates.append(design.values(estimand, design.coefficients(unknowns.T)).T)
        return np.concatenate(replicates)

    def _identified(self, sums: RowSums, by_complement: bool) -> Mask:
        """Whether each set of subjects, or all the rest, determines the unpenalised part."""
        if self.system.penalty is None:
            return np.ones(sums.n_sets, bool)
        equations = sums.equations(self.unpenalised)
        grams = (equations.complements() if by_complement else equations).grams
        return Factors.of(self.unpenalised, grams, None, self._cohort.threads).regular

    def residuals(self) -> Floats:
        return self.system.subject_pass(False).residuals(
            self._cohort.memory("Finding residuals").batch
        )

    def pearson_rows(self) -> Cohort:
        return self._cohort.residuals(self.system.subject_pass(False).residuals)

    def qic(self, scale: float | None) -> float:
        """Pan's criterion: (deviance + 2 trace(independence information x sandwich)) / scale."""
        self._require_dense("QIC")
        cohort, design, meat = self._cohort, self._design, np.asarray(self._plain.meat)
        cohort.verify()
        information = RowSums(cohort, design.edges, design.degree).equations(design, True).grams
        sandwich = self.system.solve(self.system.solve(meat).T)
        trace = np.trace(kernels.multiply(design.row_starts, information, sandwich))
        deviance, own_scale = self._deviance_and_scale()
        scale = own_scale if scale is None else scale * cohort.units.response_scale**2
        return float((deviance + 2 * trace) / (scale or np.nan))

    def _deviance_and_scale(self) -> tuple[float, float]:
        return self._plain.loss, self._dispersion

    def cv_score(self, folds: int | None = None) -> float:
        cohort, design = self._cohort, self._design
        if folds is None:
            return float(caller_score(self._deleted_loss, cohort))
        cohort.verify()
        sums = RowSums(cohort, design.edges, design.degree, folds)
        held_out, training = sums.split(design, sums.equations(design))
        loss = FoldScorer(design, held_out, training, cohort.threads).loss(self.system.penalty)
        if np.isinf(loss) or not self._identified(sums, True).all():
            self._usable_deleted  # noqa: B018  (names the subject, if a single one is the cause)
            raise essential_fold(folds)
        return float(caller_score(loss, cohort))

    def leverages_and_distances(self) -> tuple[Floats, Floats]:
        leverages, distances = self.system.subject_pass(True).leverages_and_distances(
            self._cohort.memory("Fit.influence").batch
        )
        return leverages, distances / (self.edf.sum() * self._dispersion or 1)

    @property
    def n_essential(self) -> int:
        """How many subjects cannot be left out."""
        return self._either_deleted.n_essential

    @property
    def _dispersion(self) -> float:
        return dispersion(self._plain.loss, self.edf.sum(), self._cohort)

    @cached_property
    def _plain(self) -> ScoreSums:
        return self.system.score_sums(deleted=False)

    @cached_property
    def _deleted(self) -> ScoreSums:
        return self.system.score_sums(deleted=True)

    @property
    def _approximates(self) -> bool:
        is_large = self._cohort.n_subjects >= LEAST_APPROXIMATED
        return is_large and self.system.is_dense and not self._cohort.argument_ranges

    @cached_property
    def _nearly_deleted(self) -> ScoreSums:
        if not self._approximates:
            return self._deleted
        return self.system.score_sums(deleted=True, approximate=True)

    @property
    def _either_deleted(self) -> ScoreSums:
        """The two agree on who cannot be left out."""
        return self._deleted if "_deleted" in vars(self) else self._nearly_deleted

    @property
    def _skipped(self) -> tuple[object, ...]:
        return self.lone.subjects if self.lone else ()

    def _jackknife(self, approximate: bool) -> ScoreSums:
        """Over the subjects that can be left out."""
        if approximate not in self._jackknives:
            found = self._nearly_deleted if approximate else self._deleted
            if self.lone:
                found = self.system.score_sums(True, self._skipped, approximate)
            elif found.n_essential:
                raise essential_subjects(self.system, found)
            self._jackknives[approximate] = found
        return self._jackknives[approximate]

    @cached_property
    def _deleted_loss(self) -> float:
        if not (self._cohort.in_memory or self._approximates) or "_deleted" in vars(self):
            return self._usable_deleted.loss
        # The score alone needs none of the jackknife's sums.
        self._cohort.verify()
        loss = self.system.deleted_loss()
        return self._usable_deleted.loss if np.isinf(loss) else loss

    @property
    def _usable_deleted(self) -> ScoreSums:
        if self._deleted.n_essential:
            raise essential_subjects(self.system, self._deleted)
        return self._deleted
