"""The compiled kernels on NumPy arrays: the interface of ``vcfast.h``, with nothing added.

Rows must be complete and grouped by subject. Columns are used as they are, so centre any that lies
far from zero. ``threads`` is as in :func:`vcfast.fit`.

>>> import numpy as np, vcfast as vc
>>> from vcfast import kernels
>>> table = vc.datasets.cohort(200).data
>>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
>>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
>>> fit = kernels.Sums([kernels.Spline(0, 1, [0.3, 0.6])] * 2).add(data).solve()
>>> fit.errors([0.25, 0.5], fit.leave_out(data).covariance).shape
(2, 2)
"""

from vcfast._api.kernels import Data, LocalSmoother, Solution, Spline, Sums, Sweep, choose_splines

__all__ = ["Data", "LocalSmoother", "Solution", "Spline", "Sums", "Sweep", "choose_splines"]
