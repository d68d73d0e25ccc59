"""Kernel and local polynomial estimators (Hoover, Rice, Wu and Yang 1998; Chen and Yao 2017)."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcfast._core import kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import EstimateWithErrors, Fitted, Method
from vcfast._estimators.estimate import RowEstimate
from vcfast._estimators.local.profiled import ProfiledEstimate
from vcfast._estimators.local.window import Window
from vcfast._estimators.local.window_search import SortedRows, WindowSearch
from vcfast._estimators.settings import by_name, check_per_term, per_curve
from vcfast._estimators.spline.diagnose import require_identified
from vcfast._estimators.spline.regression import RegressionSpline
from vcfast._estimators.spline.state import LoadedSpline
from vcfast._estimators.state.loaded import LoadedEstimate
from vcfast._estimators.state.tables import Document
from vcfast._formula.terms import Terms
from vcfast._support.errors import InputError, choose, is_integer, is_real, listed, whole_number
from vcfast._support.limits import MAX_LOCAL_UNKNOWNS, check_limit


@dataclass(frozen=True)
class LocalPolynomial(Method):
    """The local polynomial estimator, for the ``method`` of :func:`fit`.

    At each time it fits a polynomial for every curve, with the rows weighted by a kernel according
    to their distance from that time. It supports only the Gaussian family with working
    independence, and no ``smooth()`` terms. With a ``period``, the windows wrap around the cycle.

    Parameters
    ----------
    bandwidth : "cv", float, duration or dict, optional
        The half-width of the window, or the standard deviation of a Gaussian kernel, with dates
        measured in days. The default, ``"cv"``, chooses it by exact leave-subject-out
        cross-validation. It is at most one period. A dict keyed by term implies `componentwise`.
    degree : int, optional
        The degree of the polynomial, from 0 to 3, and 1 by default. Degree 0 is the kernel
        estimator.
    kernel : str, optional
        One of ``"epanechnikov"`` (the default), ``"biweight"``, ``"triweight"``, ``"tricube"``,
        ``"triangular"``, ``"uniform"``, ``"gaussian"`` and ``"gaussian4"``. The last is a
        fourth-order kernel, which suits degree 0.
    neighbors : "cv", int, float or dict, optional
        A number of rows k, to give in place of `bandwidth`. The bandwidth at each time is then the
        distance to the k-th nearest row. A float up to 1 is a share of the rows, ``"cv"`` chooses
        k, and a dict keyed by term implies `componentwise`.
    componentwise : bool, optional
        Whether to use the estimator that smooths each term with a window of its own. It needs
        covariates that do not change within a subject. The default is False.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> method = vc.LocalPolynomial(kernel="tricube", neighbors=0.25)
    >>> vc.fit("y ~ x1 + x2", data, subject="id", time="t", method=method).coef([0.5]).shape
    (1, 3)
    """

    bandwidth: Any = "cv"
    degree: int = 1
    kernel: str = "epanechnikov"
    neighbors: Any = None
    componentwise: bool = False

    def __post_init__(self) -> None:
        whole_number("degree", self.degree, 0, kernels.MAX_LOCAL_DEGREE)
        choose("kernel", self.kernel, kernels.WINDOWS)
        object.__setattr__(self, "bandwidth", check_per_term(self.bandwidth, _check_bandwidth))
        if self.neighbors is not None:
            object.__setattr__(self, "neighbors", check_per_term(self.neighbors, _check_neighbors))
            if self.bandwidth != "cv":
                raise InputError("Give either bandwidth or neighbors, not both.")
        if isinstance(self._sizes, Mapping):
            object.__setattr__(self, "componentwise", True)

    @property
    def _setting(self) -> str:
        return "bandwidth" if self.neighbors is None else "neighbors"

    @property
    def _sizes(self) -> Any:
        return getattr(self, self._setting)

    def _searches(self, terms: Terms) -> bool:
        return "cv" in per_curve(self._setting, self._sizes, "cv", terms).values()

    def _fit(self, cohort: Cohort) -> Fitted[RowEstimate]:
        terms = cohort.terms
        if terms.smooths:
            raise InputError("LocalPolynomial does not support smooth(). Use vc.SmoothingSpline.")
        sizes = per_curve(self._setting, self._sizes, "cv", terms)
        if not sizes:
            return replace(RegressionSpline()._fit(cohort), method=self, title="Constants alone")
        remedy = "Use fewer terms, a lower degree or splines."
        n_unknowns = len(terms.names) * (self.degree + 1)
        check_limit(n_unknowns, MAX_LOCAL_UNKNOWNS, "local unknowns", remedy)
        given = list(sizes.values()) if self.componentwise else [self._sizes]
        free = [position for position, size in enumerate(given) if size == "cv"]
        # Even a local constant can follow a line, and so absorb a constant such as time itself.
        degree = 0 if self.componentwise else max(self.degree, bool(terms.constants))
        lone = require_identified(cohort, degree, for_cv=bool(free))

        model = SortedRows(cohort, self.kernel, self.degree, self.componentwise, lone)
        windows = tuple(self._window(size, cohort) for size in given)
        search, notes = None, []
        if free:
            names = list(terms.names) if self.componentwise else [self._setting]
            search = WindowSearch(model, names, windows, free)
            search.run()
            windows = search.best
            if math.isinf(search.loss):
                raise InputError(
                    f"Some window is singular at every {self._setting} tried. Widen the fixed "
                    "windows, or lower the degree."
                )
            if at_edge := [names[position] for position in free if search.at_edge(position)]:
                notes.append(
                    f"The chosen window is at the edge of the range searched ({listed(at_edge)})."
                )
        if model.baselines and abs(model.baselines.y.mean()) > 2 * model.baselines.y.std():
            notes.append(
                "This estimator's errors grow with the response's distance from zero. Put "
                "center() around the response to narrow them."
            )
        estimate = model.estimate(windows)
        if search and estimate.mind_gaps().gaps.anchors is not None:
            notes.append(
                "The chosen window is too narrow to span some gaps between the visits, so the "
                "curves cross those in straight lines."
            )
        if isinstance(estimate, ProfiledEstimate):
            estimate.require_constants()

        chosen = [window.size for window in windows] * (len(sizes) // len(windows))
        by_term = by_name(dict(zip(sizes, chosen, strict=True)), terms)
        filled: dict[str, Any] = {self._setting: by_term if self.componentwise else chosen[0]}
        method, smoothing = replace(self, **filled), {self._setting: by_term}
        kind = "Componentwise local" if self.componentwise else "Local"
        title = f"{kind} polynomials of degree {self.degree}, {self.kernel} kernel"
        return Fitted(estimate, method, title, smoothing, search, notes, refits=search)

    def _load(self, state: Document, cohort: Cohort) -> EstimateWithErrors:
        return (LoadedEstimate if cohort.terms.curves else LoadedSpline)(state, cohort)

    def _window(self, size: Any, cohort: Cohort) -> Window:
        """The window of a setting. One that is still to be chosen has a placeholder size."""
        n_rows, timescale, period = cohort.n_rows, cohort.timescale, cohort.period or 0.0
        if size == "cv":
            return Window(1, self.neighbors is not None, period)
        if self.neighbors is not None:
            if size > n_rows:
                raise InputError(f"{size:,} neighbors exceed the {n_rows:,} rows. Use fewer.")
            count = size if is_integer(size) else size * n_rows
            return Window(1, True, period).resized(count, n_rows)
        if isinstance(size, pd.Timedelta) and timescale.kind == "numbers":
            raise InputError(f"{timescale.name!r} holds numbers, so the bandwidth must be one.")
        bandwidth = size / pd.Timedelta(days=1) if isinstance(size, pd.Timedelta) else size
        if not 1e-20 < bandwidth / np.ptp(cohort.time_range) < 1e20:
            raise InputError(
                f"The bandwidth {size} is out of all proportion to the range of times."
            )
        if bandwidth > period > 0:
            raise InputError(f"The bandwidth {size} is longer than the period. Use a shorter one.")
        return Window(bandwidth, False, period)


def _check_bandwidth(bandwidth: Any) -> Any:
    if isinstance(bandwidth, str):
        return choose("bandwidth", bandwidth, ("cv",))
    if isinstance(bandwidth, datetime.timedelta | np.timedelta64):
        if pd.Timedelta(bandwidth) > pd.Timedelta(0):
            return pd.Timedelta(bandwidth)
    elif is_real(bandwidth) and 0 < bandwidth < math.inf:
        return float(bandwidth)
    raise InputError(
        f"bandwidth must be 'cv', or a positive number or duration, not {bandwidth!r}."
    )


def _check_neighbors(neighbors: Any) -> Any:
    if isinstance(neighbors, str):
        return choose("neighbors", neighbors, ("cv",))
    if is_integer(neighbors) and neighbors >= 2:
        return int(neighbors)
    if is_real(neighbors) and not is_integer(neighbors) and 0 < neighbors <= 1:
        return float(neighbors)
    raise InputError(
        "neighbors must be 'cv', a count from 2 up, or a share of the rows such as 0.3, "
        f"not {neighbors!r}."
    )
