"""The subjects' scores, made ready for any marker."""

from typing import NamedTuple

import numpy as np

from vcfast._scan.subjects import SubjectScores
from vcfast._scan.sums import Families, Operands
from vcfast._support.errors import IdentificationError
from vcfast._support.types import Floats, Indices

# A column with under this share of its sum of squares left by those before it adds nothing.
LEAST_SHARE = 1e-10
# The covariance of the scores needs this many subjects for each shape, beyond the covariates.
SUBJECTS_PER_SHAPE = 4


class Moments(NamedTuple):
    """Of the scores s, over subjects. Products of two run over the upper triangle."""

    third: Floats  # [product][shape]
    fourth: Floats  # [product][product]
    trends: Floats  # [predictor][product]: the regression on predictors that are standardised
    within_clusters: Floats  # [shape][shape]: the mean of ss' over pairs of subjects
    outlier: float  # the squared length of the scores that matter most to the fourth moment


class NullModel:
    """The scores are adjusted for the covariates, and have the identity as their covariance. The
    first is still that of the constant shape, and the first two those of a line.

    `clusters` numbers each subject's cluster, which may hold no other.
    """

    def __init__(self, subjects: SubjectScores, clusters: Indices) -> None:
        weights = subjects.information[:, 0, 0]
        self.n_subjects = len(weights)
        basis = _orthonormal(subjects.covariates, weights)
        self.n_covariates = basis.shape[1]
        self.freedom = self.n_subjects - self.n_covariates
        if self.freedom < SUBJECTS_PER_SHAPE:
            raise IdentificationError(
                f"{self.n_subjects:,} subjects are too few to adjust a marker for "
                f"{self.n_covariates:,} covariates and test it. Use fewer terms."
            )
        weighted = basis * weights[:, None]
        adjusted = subjects.scores - weighted @ (basis.T @ subjects.scores)
        kept = _independent(adjusted, subjects.scores)[: self.freedom // SUBJECTS_PER_SHAPE]
        if kept[:1] != [0]:
            raise IdentificationError(
                "The model leaves no variation between subjects for a marker to explain."
            )
        root = np.linalg.qr(adjusted[:, kept], "r") / self.n_subjects**0.5
        whitening = np.linalg.inv(root * np.sign(np.diag(root))[:, None])
        self.scores = scores = adjusted[:, kept] @ whitening
        self.n_shapes = len(kept)
        # What a shift of one in the linear predictor adds to the scores.
        information = subjects.information[:, 0, kept] @ whitening
        self.mean_information: Floats = information.mean(axis=0)
        self.level_scale = float(whitening[0, 0])
        by_shape = (subjects.information[:, :, kept] @ whitening).reshape(len(weights), -1)
        self.visit_patterns = Operands(by_shape - weighted @ (basis.T @ by_shape))
        self._total_inverse = np.linalg.pinv(subjects.information.sum(axis=0), hermitian=True)

        products = upper_products(scores)
        with_weights = np.column_stack([subjects.covariates, weights, np.square(weights)])
        predictors = _orthonormal(with_weights, np.full(len(weights), 1 / len(weights)))[:, 1:]
        families, within = _families(scores, clusters)
        means = (products.T @ one / self.n_subjects for one in (scores, products, predictors))
        lengths = np.vecdot(scores, scores)
        # Normal scores give the number of shapes plus four, which does not count.
        outlier = max(np.average(lengths, weights=np.square(lengths)) - self.n_shapes - 4, 0.0)
        self.moments = Moments(next(means), next(means), next(means).T, within, float(outlier))
        quadratic = np.hstack([products, information, predictors])
        self.operands = Operands(np.hstack([weighted, scores]), basis.T, quadratic, families)

    def absorbed(self, patterns: Floats) -> Floats:
        """How much of a marker's shift the fitted mean curve has taken out of its scores, given
        its sums with the `visit_patterns`. It is nothing unless carriers have other visits."""
        crossed = patterns.reshape(len(patterns), -1, self.n_shapes)
        moves = crossed[..., 0] / self.level_scale @ self._total_inverse
        return np.einsum("mi,mij->mj", moves, crossed)

    def split(self, quadratic: Floats) -> list[Floats]:
        """The sums of g̃² times the products of the scores, the information and the predictors."""
        n_products = len(self.moments.third)
        return np.hsplit(quadratic, [n_products, n_products + self.n_shapes])


def upper_products(vectors: Floats) -> Floats:
    rows, columns = np.triu_indices(vectors.shape[1])
    return vectors[:, rows] * vectors[:, columns]


def _independent(columns: Floats, sizes_of: Floats) -> list[int]:
    """Those that the ones before them do not determine, beside the size of `sizes_of`."""
    rest, floors, kept = columns.T @ columns, LEAST_SHARE * np.square(sizes_of).sum(axis=0), []
    for column, floor in enumerate(floors):
        if rest[column, column] > floor:
            kept.append(column)
            rest = rest - np.outer(rest[column], rest[column]) / rest[column, column]
    return kept


def _orthonormal(covariates: Floats, weights: Floats) -> Floats:
    """A basis of the covariates under the weights, after a first column that is constant."""
    roots = np.sqrt(weights)[:, None]
    centred = covariates - np.average(covariates, axis=0, weights=weights)
    varies = np.ptp(covariates, axis=0) > 1e-9 * np.abs(covariates).max(axis=0)
    columns = np.column_stack([np.ones(len(weights)), centred[:, varies]])
    columns = columns[:, _independent(roots * columns, roots * columns)]
    for _ in range(2):  # the second round restores the digits that collinearity cost the first
        columns = columns @ np.linalg.inv(np.linalg.qr(roots * columns, "r"))
    return columns


def _families(scores: Floats, clusters: Indices) -> tuple[Families | None, Floats]:
    """With the mean product of two members' scores."""
    if (sizes := np.bincount(clusters)).max() == 1:
        return None, np.zeros((scores.shape[1],) * 2)
    members = np.argsort(clusters, kind="stable")
    starts, own = np.r_[0, np.cumsum(sizes[sizes > 0])], scores[members]
    totals = np.add.reduceat(own, starts[:-1])
    return Families(starts, members, own), (totals.T @ totals - own.T @ own) / (sizes @ (sizes - 1))
