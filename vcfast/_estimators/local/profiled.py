"""The local polynomial estimator, with any constants profiled out.

The curves are linear in the response. So the constants' covariates Z are smoothed beside y, the
constants are the regression of what the smoother leaves of y on what it leaves of Z, and the
curves are the smooth of y less Z times the constants.
"""

import numpy as np

from vcfast._core import Records
from vcfast._estimators.contract import Estimand, Kind
from vcfast._estimators.local import plugin
from vcfast._estimators.local.estimate import LocalEstimate
from vcfast._estimators.local.records import VALUES, responses_of
from vcfast._estimators.local.smoother import Smoother
from vcfast._estimators.local.window import Window
from vcfast._estimators.lone import LoneSubjects
from vcfast._support.cached import cached_property
from vcfast._support.errors import IdentificationError, InputError, listed
from vcfast._support.types import Counts, Floats, Indices

# Up to this many subjects times rows, the constants are refitted in full without each subject.
# Beyond it they take one step, which holds the other subjects' smoothed Z and y as they were.
MOST_REFITTED = 2_000_000
LEAST_MARGIN = 1e-11


class ProfiledEstimate(LocalEstimate):
    own_error_kinds = tuple(plugin.KINDS)

    def __init__(self, smoother: Smoother, window: Window, lone: LoneSubjects | None) -> None:
        super().__init__(smoother, (window,), lone)
        self._window = window
        terms = smoother.cohort.terms
        self._n_constants = len(terms.constants)
        self._position = np.argsort([*terms.curves, *terms.constants])

    @cached_property
    def _remainders(self) -> tuple[Floats, Floats]:
        """What the smoother leaves of Z and y, and the curves' leverages."""
        leverages = np.empty((self._cohort.n_rows, self._smoother.records.n_terms))
        return self._smoother.residuals(self._window, leverages_out=leverages), leverages

    def _profile(self, remainders: Floats, weights: Floats) -> Floats:
        """The constants, from the rows whose windows are regular. NaN if they are undetermined."""
        usable = np.nan_to_num(remainders)
        return self._regress(usable.T @ (weights[:, None] * usable))

    def _regress(self, products: Floats) -> Floats:
        """Solve stacked cross products of (Z, y), judged by the size of Z before smoothing."""
        gram, scales = products[..., :-1, :-1], self._constant_scales
        regular = np.linalg.eigvalsh(gram / np.outer(scales, scales))[..., :1] > LEAST_MARGIN
        safe = np.where(regular[..., None], gram, np.eye(self._n_constants))
        return np.where(regular, np.linalg.solve(safe, products[..., :-1, -1:])[..., 0], np.nan)

    @cached_property
    def _constant_scales(self) -> Floats:
        return np.sqrt(self._weights @ responses_of(self._smoother.records)[:, :-1] ** 2)

    @cached_property
    def _constants(self) -> Floats:
        if not self._n_constants:
            return np.empty(0)
        return self._profile(self._remainders[0], self._weights)

    def require_constants(self) -> None:
        if np.isnan(self._constants).any():
            terms = self._cohort.terms
            constants = listed(terms.names[i] for i in terms.constants)
            curves = listed(terms.names[i] for i in terms.curves)
            raise IdentificationError(
                f"The constants {constants} are collinear with the curves {curves} within windows "
                "this narrow. Widen them, or remove a term."
            )

    def _refit_constants(self, multiplicity: Counts) -> Floats:
        if not self._n_constants:
            return self._constants
        counts = multiplicity[self._order.subjects]
        rows = np.flatnonzero(counts)
        remainders = self._smoother.residuals(self._window, rows, multiplicity)
        return self._profile(remainders, (self._weights * counts)[rows])

    @cached_property
    def _subject_products(self) -> Floats:
        remainders = np.nan_to_num(self._remainders[0])
        weighted = self._weights[:, None] * remainders
        columns = [self._order.sum_by_subject(weighted * z[:, None]) for z in remainders.T]
        return np.stack(columns, axis=1)

    @cached_property
    def _stepped_constants(self) -> Floats:
        """The constants without each subject, after one step."""
        if not self._n_constants:
            return np.empty((self._cohort.n_subjects, 0))
        return self._regress(self._subject_products.sum(axis=0) - self._subject_products)

    @cached_property
    def _deleted_constants(self) -> Floats:
        n_subjects = self._cohort.n_subjects
        if not self._n_constants or n_subjects * self._cohort.n_rows > MOST_REFITTED:
            return self._stepped_constants
        without_each = 1 - np.eye(n_subjects, dtype=np.int32)
        return np.array([self._refit_constants(counts) for counts in without_each])

    @cached_property
    def _constant_influences(self) -> Floats:
        """Each subject's term in the constants' sandwich."""
        if not self._n_constants:
            return self._stepped_constants
        products = self._subject_products
        scores = products[:, :-1] @ np.r_[-self._constants, 1]
        return np.linalg.solve(products.sum(axis=0)[:-1, :-1], scores.T).T

    def _assemble(
        self, terms: Indices, curves: Floats, constants: Floats, derivative: int
    ) -> Floats:
        """Put curves [..., curve, time] and constants [..., constant] in the model's order."""
        if not self._n_constants:
            return curves if len(terms) == len(self._position) else curves[..., terms, :]
        flat = np.repeat(constants[..., None] * (derivative == 0), curves.shape[-1], axis=-1)
        return np.concatenate([curves, flat], axis=-2)[..., self._position[terms], :]

    def _curves(self, terms: Indices, times: Floats, derivative: int) -> Floats:
        smooths = self._smoother.curves(self._window, times, derivative)
        return self._assemble(terms, _net(smooths, self._constants), self._constants, derivative)

    def _resampled(
        self, terms: Indices, times: Floats, derivative: int, multiplicities: Counts
    ) -> Floats:
        smooths = self._smoother.resampled(self._window, times, derivative, multiplicities)
        constants = np.array([self._refit_constants(counts) for counts in multiplicities])
        return self._assemble(terms, _net(smooths, constants), constants, derivative)

    def _changes(
        self, terms: Indices, times: Floats, derivative: int, subjects: Indices, deleted: bool
    ) -> Floats:
        smoother, question = self._smoother, (self._window, times, derivative)
        if deleted:
            without = self._deleted_constants[subjects]
            moves = self._constants - without
            curves = _net(smoother.changes(*question, subjects), without)
        else:
            moves = self._constant_influences[subjects]
            curves = smoother.changes(*question, subjects, self._residual_records)[:, 0]
        if self._n_constants:
            curves -= np.tensordot(moves, smoother.curves(*question)[:-1], axes=1)
        return self._assemble(terms, curves, moves, derivative)

    def _sum_changes(self, times: Floats, grams: Floats | None = None) -> Floats | None:
        return None if self._n_constants else self._smoother.sum_changes(self._window, times, grams)

    @cached_property
    def _residual_records(self) -> Records:
        # A row in a singular window has no residual, and adds nothing to its neighbours' errors.
        return self._order.with_response(self._smoother.records, np.nan_to_num(self._rows[0]))

    def variance(self, estimand: Estimand, kind: Kind) -> Floats:
        if kind not in plugin.KINDS:
            return super().variance(estimand, kind)
        weights = estimand.weights[:, self._cohort.terms.curves]
        bandwidths = self._window.bandwidths(self._order.times, estimand.times)
        if estimand.derivative or estimand.weights[:, self._cohort.terms.constants].any():
            raise InputError(f"se={kind!r} is a formula for curves alone, not slopes or constants.")
        kernel = self._smoother.kernel, self._smoother.degree
        curves = estimand.mixed(np.eye(estimand.weights.shape[1])[:, self._cohort.terms.curves])
        in_gaps = np.tile(self.gaps.contain(estimand.times), len(weights))
        variance = plugin.variance(str(kind), self._residual_records, *kernel, curves, bandwidths)
        return np.where(np.isnan(self.values(estimand)) | in_gaps, np.nan, variance)

    def _fit_rows(self) -> tuple[Floats, Floats]:
        remainders, leverages = self._remainders
        if self._n_constants:
            z = np.nan_to_num(remainders[:, :-1])
            weighted = self._weights[:, None] * z
            shares = z * np.linalg.solve(z.T @ weighted, weighted.T).T
            leverages = np.hstack([leverages, shares])[:, self._position]
        return remainders @ np.r_[-self._constants, 1], leverages

    def _held_out_residuals(self, rows: Indices, multiplicity: Counts) -> Floats:
        remainders = self._smoother.residuals(self._window, rows, multiplicity)
        return remainders @ np.r_[-self._refit_constants(multiplicity), 1]

    def deleted_residuals(self, rows: Indices | None = None) -> Floats:
        return self._deleted(rows, self._stepped_constants)

    @cached_property
    def _exactly_deleted(self) -> Floats:
        return self._deleted(None, self._deleted_constants)

    def _deleted(self, rows: Indices | None, constants: Floats) -> Floats:
        remainders = self._smoother.deleted_residuals(self._window, rows)
        if not self._n_constants:
            return remainders[:, 0]
        subjects = self._order.subjects if rows is None else self._order.subjects[rows]
        return remainders[:, -1] - np.einsum("ij,ij->i", remainders[:, :-1], constants[subjects])

    def _can_spare_any_subject(self) -> bool:
        is_sure = not self._n_constants and self._smoother.is_surely_regular(self._window)
        return is_sure or super()._can_spare_any_subject()

    def _covariates(self, rows: slice) -> Floats:
        return self._smoother.records.by_time[rows, VALUES + self._position]


def _net(smooths: Floats, constants: Floats) -> Floats:
    """The smooth of y less that of Z times the constants, from [..., response, curve, time]."""
    curves = smooths[..., -1, :, :]
    if constants.shape[-1] == 0:
        return curves
    return curves - np.einsum("...r,...rct->...ct", constants, smooths[..., :-1, :, :])
