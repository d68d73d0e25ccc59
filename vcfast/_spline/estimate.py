"""A fitted spline, with or without a penalty, behind the `Estimate` protocol."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vcfast._cached import cached_property
from vcfast._core import kernels
from vcfast._errors import InputError
from vcfast._estimator import Influences, Probe, caller_score, dispersion, influence_sample
from vcfast._limits import check_array
from vcfast._spline.design import SplineDesign
from vcfast._spline.diagnose import essential_fold, essential_subjects
from vcfast._spline.sums import RowSums, set_size
from vcfast._spline.system import BLOCK_DOUBLES, MOST_DENSE, Factors, FoldFits, SplineSystem
from vcfast._types import Counts, Floats, Mask


class _Pass(NamedTuple):
    loss: float
    meat: Floats | None
    leverages: Floats | None
    distances: Floats | None


class SplineEstimate:
    """`unpenalised` is the design of the part of the fit that no penalty holds in place."""

    error_kinds = ("jackknife", "sandwich", "model")

    def __init__(self, system: SplineSystem, unpenalised: SplineDesign | None = None) -> None:
        self.system = system
        self._cohort = system.cohort
        self._design = system.design
        self.unpenalised = unpenalised or system.design

    @property
    def edf(self) -> Floats:
        return self.system.edf

    def values(self, probe: Probe) -> Floats:
        return self._design.values(probe, self.system.coefficients)

    def variance(self, probe: Probe, kind: str) -> Floats:
        n_curves = len(probe.weights)
        step = max(128, BLOCK_DOUBLES // (self._design.size * n_curves))
        variance = np.zeros((n_curves, len(probe.times)))
        for start in range(0, len(probe.times), step):
            part = probe._replace(times=probe.times[start : start + step])
            for left, right in self._covariance_factors(part, kind):
                products = np.einsum("ij,ij->j", left, right)
                variance[:, start : start + step] += products.reshape(n_curves, -1)
        return np.maximum(variance.ravel(), 0)

    def covariance(self, probe: Probe, kind: str) -> Floats:
        return np.asarray(sum(a.T @ b for a, b in self._covariance_factors(probe, kind)))

    def _covariance_factors(self, probe: Probe, kind: str) -> Iterator[tuple[Floats, Floats]]:
        """Pairs (L, R) whose products L'R add up to the probe's covariance."""
        system, design = self.system, self._design
        solved = self._solved(probe)
        if kind == "model":
            products = kernels.multiply(design.row_starts, system.total.grams, solved.T.copy())
            yield solved, self._dispersion * products.T
            return
        deleted = kind == "jackknife"
        solved = design.coefficients(solved)
        meat = (self._usable_deleted if deleted else self._plain).meat
        if meat is not None:
            yield solved, meat @ solved
            return
        self._cohort.verify()
        for rows, scores in system.blocks(solved.shape[1]):
            system.pass_subjects(deleted, rows, scores_out=scores)
            changes = scores @ solved
            yield changes, changes

    def _solved(self, probe: Probe) -> Floats:
        size = self._design.size * len(probe.weights) * len(probe.times)
        check_array(size, "basis values", "Ask for fewer times or terms.")
        return self.system.solve(self._design.functionals(probe))

    def influences(self, probe: Probe) -> Influences:
        scores, counts = self._sampled_scores
        return Influences(scores @ self._design.coefficients(self._solved(probe)), counts)

    @cached_property
    def _sampled_scores(self) -> tuple[Floats, Floats]:
        distances = np.asarray(self._usable_deleted.distances)
        self._cohort.verify()
        subjects, counts = influence_sample(len(distances), lambda: distances)
        rows = self._cohort.rows if subjects is None else self._cohort.select(subjects)
        scores = np.empty((len(counts), self._design.size))
        self.system.pass_subjects(True, rows, scores_out=scores)
        return scores, counts

    def resampled(self, probe: Probe, multiplicities: Counts) -> Floats:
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
            replicates.append(design.values(probe, design.coefficients(unknowns.T)).T)
        return np.concatenate(replicates)

    def _identified(self, sums: RowSums, by_complement: bool) -> Mask:
        """Whether each set of subjects, or all the rest, determines the unpenalised part."""
        if self.system.penalty is None:
            return np.ones(sums.n_sets, bool)
        equations = sums.equations(self.unpenalised)
        grams = (equations.complements() if by_complement else equations).grams
        return Factors.of(self.unpenalised, grams, None, self._cohort.threads).regular

    def residuals(self) -> Floats:
        self._cohort.verify()
        residuals = np.empty(self._cohort.n_rows)
        self.system.pass_subjects(False, residuals_out=residuals)
        return residuals

    def pearson_residuals(self) -> Floats:
        return self.residuals()

    def qic(self, scale: float | None) -> float:
        """Pan's criterion: (deviance + 2 trace(independence information x sandwich)) / scale."""
        cohort, design, meat = self._cohort, self._design, self._plain.meat
        if meat is None:
            raise InputError(f"QIC needs at most {MOST_DENSE:,} coefficients. Use fewer knots.")
        cohort.verify()
        information = RowSums(cohort, design.edges, design.degree).equations(design, True).grams
        sandwich = self.system.solve(self.system.solve(meat).T)
        trace = np.trace(kernels.multiply(design.row_starts, information, sandwich))
        deviance, own_scale = self._deviance_and_scale()
        scale = own_scale if scale is None else scale * cohort.units.response_scale**2
        return float((deviance + 2 * trace) / (scale or np.nan))

    def _deviance_and_scale(self) -> tuple[float, float]:
        return self._plain.loss, self._dispersion

    def cv_score(self, folds: int | None) -> float:
        cohort, design = self._cohort, self._design
        if folds is None:
            return float(caller_score(self._deleted_loss, cohort))
        cohort.verify()
        sums = RowSums(cohort, design.edges, design.degree, folds)
        held_out, training = sums.split(design, sums.equations(design))
        fits = FoldFits(design, held_out, training, self.system.penalty, cohort.threads)
        if np.isinf(fits.loss) or not self._identified(sums, True).all():
            self._usable_deleted  # noqa: B018  (names the subject, if a single one is the cause)
            raise essential_fold(folds)
        return float(caller_score(fits.loss, cohort))

    def leverages_and_distances(self) -> tuple[Floats, Floats]:
        _, _, leverages, distances = self._deleted
        assert leverages is not None
        assert distances is not None
        return leverages, distances / (self.edf.sum() * self._dispersion or 1)

    @property
    def can_leave_out(self) -> bool:
        distances = self._deleted.distances
        return distances is not None and not np.isnan(distances).any()

    @property
    def _dispersion(self) -> float:
        return dispersion(self._plain.loss, self.edf.sum(), self._cohort)

    @cached_property
    def _plain(self) -> _Pass:
        return self._pass(deleted=False)

    @cached_property
    def _deleted(self) -> _Pass:
        return self._pass(deleted=True)

    @cached_property
    def _deleted_loss(self) -> float:
        """The score alone needs none of the jackknife's sums."""
        self._cohort.verify()
        loss, n_essential = self.system.pass_subjects(deleted=True)
        return self._usable_deleted.loss if n_essential else loss

    @property
    def _usable_deleted(self) -> _Pass:
        if not self.can_leave_out:
            distances = np.asarray(self._deleted.distances)
            raise essential_subjects(self._cohort, np.flatnonzero(np.isnan(distances)))
        return self._deleted

    def _pass(self, deleted: bool) -> _Pass:
        self._cohort.verify()
        size = self._design.size
        meat = np.empty((size, size)) if self.system.is_dense else None
        leverages, distances = np.empty((2, self._cohort.n_subjects)) if deleted else (None, None)
        loss, _ = self.system.pass_subjects(
            deleted, meat_out=meat, leverages_out=leverages, distances_out=distances
        )
        return _Pass(loss, meat, leverages, distances)
