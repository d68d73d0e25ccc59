"""Local polynomial fits by direct sums over all the rows."""

import math

import numpy as np

KERNELS = {
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "biweight": lambda u: np.maximum(1 - u**2, 0) ** 2,
    "triweight": lambda u: np.maximum(1 - u**2, 0) ** 3,
    "tricube": lambda u: np.maximum(1 - abs(u) ** 3, 0) ** 3,
    "triangular": lambda u: np.maximum(1 - abs(u), 0),
    "uniform": lambda u: 1.0 * (abs(u) <= 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "gaussian4": lambda u: 2 * np.exp(-(u**2) / 2) - np.exp(-(u**2) / 4) / 2**0.5,
}


class DirectFit:
    """`bandwidth` is a number, or a function of time. The rows recur at each of the `shifts`."""

    def __init__(
        self, data, curves, bandwidth, degree=1, kernel="epanechnikov", constants=(), shifts=(0,)
    ):
        self.shifts = np.array(shifts)
        columns = data.assign(Intercept=1.0)
        self.x, self.z = (columns[list(names)].to_numpy(float) for names in (curves, constants))
        self.t, self.y, self.ids = (data[name].to_numpy() for name in ("t", "y", "id"))
        self.w = 1 / data.groupby("id")["t"].transform("size").to_numpy()
        self.bandwidth = bandwidth if callable(bandwidth) else lambda t: bandwidth
        self.degree, self.kernel = degree, KERNELS[kernel]

    def smoother(self, time, w, derivative=0):
        """The matrix that takes responses to the curves at one time."""
        h = self.bandwidth(time)
        u = (self.t + self.shifts[:, None] - time).ravel() / h
        x, w = np.tile(self.x, (len(self.shifts), 1)), np.tile(w, len(self.shifts))
        design = np.hstack([x * u[:, None] ** power for power in range(self.degree + 1)])
        weighted = design.T * (w * self.kernel(u))
        scales = np.sqrt(np.einsum("ij,ji->i", abs(weighted), abs(design)))[:, None]
        solved = np.linalg.solve(weighted @ design / scales / scales.T, weighted / scales) / scales
        rows = solved.reshape(self.degree + 1, -1, len(self.shifts), len(self.t))[derivative].sum(1)
        return rows * math.factorial(derivative) / h**derivative

    def hat(self, w, rows=slice(None)):
        return np.array(
            [x @ self.smoother(t, w) for t, x in zip(self.t[rows], self.x[rows], strict=True)]
        )

    def constants(self, w):
        if self.z.shape[1] == 0:
            return np.empty(0)
        rows = w > 0
        both = np.column_stack([self.z, self.y])
        left = (both[rows] - self.hat(w, rows) @ both) * np.sqrt(w[rows, None])
        return np.linalg.lstsq(left[:, :-1], left[:, -1])[0]

    def coef(self, times, w=None, derivative=0):
        """[time][curve], and the constants."""
        w = self.w if w is None else w
        constants = self.constants(w)
        net = self.y - self.z @ constants
        return np.array([self.smoother(t, w, derivative) @ net for t in times]), constants

    def residuals(self, w=None, rows=slice(None)):
        w = self.w if w is None else w
        net = self.y - self.z @ self.constants(w)
        return net[rows] - self.hat(w, rows) @ net

    def deleted_residuals(self, sets=None):
        residuals = np.empty(len(self.y))
        for subjects in np.unique(self.ids) if sets is None else sets:
            rows = np.isin(self.ids, subjects)
            residuals[rows] = self.residuals(self.w * ~rows, rows)
        return residuals

    def cv_score(self, sets=None):
        return np.average(self.deleted_residuals(sets) ** 2, weights=self.w)

    def jackknife(self, times, derivative=0):
        """The standard errors of the curves and of the constants."""
        full = self.coef(times, derivative=derivative)
        without = [
            self.coef(times, self.w * (self.ids != i), derivative) for i in np.unique(self.ids)
        ]
        return [np.sqrt(sum((part[k] - full[k]) ** 2 for part in without)) for k in range(2)]

    def sandwich(self, times):
        members = self.ids[:, None] == np.unique(self.ids)
        by_subject = self.residuals()[:, None] * members
        if self.z.shape[1]:
            left = self.z - self.hat(self.w) @ self.z
            weighted = left.T * self.w
            by_subject -= self.z @ np.linalg.solve(weighted @ left, weighted @ by_subject)
        return np.array(
            [np.linalg.norm(self.smoother(t, self.w) @ by_subject, axis=1) for t in times]
        )
