"""Dense textbook versions of what the kernels compute. They share no code with vcfast."""

from itertools import pairwise

import numpy as np
from scipy.integrate import fixed_quad
from scipy.interpolate import BSpline
from scipy.linalg import block_diag


def bspline(knots, index, degree, t):
    """The recursion of Cox and de Boor, closed at the last knot."""
    if degree == 0:
        left, right = knots[index], knots[index + 1]
        return ((left <= t) & ((t < right) | ((t == right) & (left < right == knots[-1])))) * 1.0
    total = np.zeros_like(t)
    if (width := knots[index + degree] - knots[index]) > 0:
        total += (t - knots[index]) / width * bspline(knots, index, degree - 1, t)
    if (width := knots[index + degree + 1] - knots[index + 1]) > 0:
        total += (knots[index + degree + 1] - t) / width * bspline(knots, index + 1, degree - 1, t)
    return total


def spline(ends, interior, degree=3):
    """All the functions of a basis, as one SciPy spline with a column each."""
    knots = np.r_[[ends[0]] * (degree + 1), interior, [ends[1]] * (degree + 1)]
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def even_spline(t, count, degree=3):
    return spline((t.min(), t.max()), np.linspace(t.min(), t.max(), count + 2)[1:-1], degree)


def roughness(basis):
    edges = np.unique(basis.t)

    def products(t):
        second = basis(t, 2).T
        return second[:, None] * second[None]

    return sum(fixed_quad(products, a, b, n=3)[0] for a, b in pairwise(edges))


def moments(t, columns, weights, edges, degree):
    span = np.clip(np.searchsorted(edges, t, side="right") - 1, 0, len(edges) - 2)
    u = ((t - edges[span]) / np.diff(edges)[span])[:, None]
    powers = np.arange(2 * degree + 1)
    bernstein = weights[:, None] * u**powers * (1 - u) ** powers[::-1]
    a, b = np.triu_indices(len(columns))
    terms = (columns[a] * columns[b]).T[:, :, None] * bernstein[:, None]
    sums = np.zeros((len(edges) - 1, *terms.shape[1:]))
    np.add.at(sums, span, terms)
    return sums


class DenseFit:
    """Penalised weighted least squares on the whole design matrix, refitted for each deletion."""

    def __init__(self, y, covariates, t, ids, bases, weights=None, penalties=None):
        self.y, self.ids, self.bases = np.asarray(y), np.asarray(ids), bases
        _, codes, visits = np.unique(self.ids, return_inverse=True, return_counts=True)
        self.w = 1 / visits[codes] if weights is None else np.asarray(weights, dtype=float)
        self.subjects = [np.flatnonzero(codes == code) for code in range(len(visits))]
        self.U = np.hstack(
            [np.c_[x] * basis(t) for x, basis in zip(covariates, bases, strict=True)]
        )
        pairs = zip(penalties or [0] * len(bases), bases, strict=True)
        self.S = block_diag(*[p * roughness(b) if p else np.zeros(b.c.shape) for p, b in pairs])
        self._fit()

    def extend(self, columns, penalty):
        self.U, self.S = np.hstack([self.U, columns]), block_diag(self.S, penalty)
        self._fit()

    def _fit(self):
        self.gram = self.U.T @ (self.w[:, None] * self.U)
        self.inverse = np.linalg.inv(self.gram + self.S)
        self.gamma = self.solve(self.w)
        self.residuals = self.y - self.U @ self.gamma

    def solve(self, w):
        return np.linalg.solve(self.U.T @ (w[:, None] * self.U) + self.S, self.U.T @ (w * self.y))

    def without(self, rows):
        w = self.w.copy()
        w[rows] = 0
        return self.solve(w)

    def deleted_residuals(self, sets=None):
        residuals = np.empty(len(self.y))
        for rows in sets or self.subjects:
            residuals[rows] = self.y[rows] - self.U[rows] @ self.without(rows)
        return residuals

    def cv_score(self, sets=None):
        return np.average(self.deleted_residuals(sets) ** 2, weights=self.w)

    def scores(self, residuals):
        return np.array([(self.w * residuals)[rows] @ self.U[rows] for rows in self.subjects])

    def changes(self):
        return np.array([self.gamma - self.without(rows) for rows in self.subjects])

    def leverages(self):
        hat = self.w * np.einsum("ij,jk,ik->i", self.U, self.inverse, self.U)
        return np.array([hat[rows].sum() for rows in self.subjects])

    def covariance(self, kind):
        if kind == "model":
            dispersion = self.w @ self.residuals**2 / (len(self.y) - self.leverages().sum())
            return dispersion * self.inverse @ self.gram @ self.inverse
        moves = (
            self.changes() if kind == "jackknife" else self.scores(self.residuals) @ self.inverse
        )
        return moves.T @ moves

    def functionals(self, t, derivative=0):
        """[term][time][coefficient]"""
        blocks = block_diag(*[basis(t, derivative) for basis in self.bases])
        return blocks.reshape(len(self.bases), len(t), -1)

    def coef(self, t, derivative=0):
        return (self.functionals(t, derivative) @ self.gamma).T

    def se(self, t, kind, derivative=0):
        rows = self.functionals(t, derivative)
        return np.sqrt(np.einsum("atp,pq,atq->ta", rows, self.covariance(kind), rows))


def cohort_fit(data, knots=(2, 2, 2), degree=3, **options):
    """The dense fit of "y ~ x1 + x2 + const(x3)"."""
    t = data["t"].to_numpy()
    bases = [even_spline(t, count, degree) for count in knots] + [even_spline(t, 0, 0)]
    covariates = [np.ones(len(t)), data["x1"], data["x2"], data["x3"]]
    return DenseFit(data["y"], covariates, t, data["id"], bases, **options)
