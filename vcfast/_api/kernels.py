"""The classes of `vcfast.kernels`. They check shapes; the core checks values."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from vcfast._core import _handles, kernels
from vcfast._estimators.settings import check_cv
from vcfast._support.errors import InputError, choose, whole_number
from vcfast._support.limits import check_array
from vcfast._support.threads import resolve_threads
from vcfast._support.types import Floats, Indices

_MOST_DERIVATIVE = 100


def _floats(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> Floats:
    """Of this shape, or else flat. Contiguous float64 values are not copied."""
    try:
        filled = np.ma.filled(values, np.nan) if isinstance(values, np.ma.MaskedArray) else values
        array = np.require(filled, np.float64, ["C", "A"])
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None
    if array.shape != (shape or (array.size,)):
        raise InputError(f"{name} must have the shape {shape or '(n,)'}, not {array.shape}.")
    return array


class Data:
    """The rows of some whole subjects, as arrays for the compiled kernels.

    The rows must be grouped by subject and have no missing values. Contiguous float64 columns are
    not copied.

    Parameters
    ----------
    starts : array_like of int, shape (n_subjects + 1,)
        The first row of each subject, followed by the number of rows. Subject i has the rows from
        ``starts[i]`` to ``starts[i + 1] - 1``, and ``starts[0]`` is 0.
    time : array_like, shape (n_rows,)
        The time of each row.
    covariates : sequence of array_like or None
        One array for each term, or None for a column of ones. For a matrix ``X``, pass ``X.T``.
    response : array_like, shape (n_rows,)
        The response of each row.
    weight : array_like, shape (n_rows,), optional
        A positive weight for each row, by default one.
    divide_by_visits : bool, optional
        Whether to divide each weight by its subject's number of rows, as :func:`vcfast.fit` does by
        default. The default is True.

    Examples
    --------
    Two subjects are each measured at times 0 and 1, and the only term is an intercept.

    >>> from vcfast import kernels
    >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
    >>> line = kernels.Spline(0, 1, degree=1)
    >>> kernels.Sums([line]).add(data).solve().curves([0, 1]).round(2)
    array([[1.5],
           [4.5]])
    """

    def __init__(
        self,
        starts: ArrayLike,
        time: ArrayLike,
        covariates: Sequence[ArrayLike | None] | Floats,
        response: ArrayLike,
        weight: ArrayLike | None = None,
        divide_by_visits: bool = True,
    ) -> None:
        time, first_rows = _floats("time", time), np.array(starts)
        whole = first_rows.dtype.kind in "iu" and first_rows.ndim == 1 and len(first_rows) > 1
        if not (whole and first_rows[0] == 0 and first_rows[-1] == len(time)):
            raise InputError(f"starts must be whole numbers that rise from 0 to {len(time):,}.")
        shape, starts = time.shape, first_rows.astype(np.int64)
        columns = tuple(x if x is None else _floats("A covariate", x, shape) for x in covariates)
        response = _floats("response", response, shape)
        weight = None if weight is None else _floats("weight", weight, shape)
        self._arrays = _Arrays(starts, time, columns, response, weight, bool(divide_by_visits))


class _Arrays(NamedTuple):
    starts: Indices
    time: Floats
    covariates: tuple[Floats | None, ...]
    response: Floats
    weight: Floats | None
    divide_by_visits: bool


class _Spline(NamedTuple):
    start: float
    end: float
    knots: Floats
    degree: int
    penalty: float


class Spline:
    """A B-spline basis on an interval, with an optional penalty on roughness.

    Parameters
    ----------
    start, end : float
        The ends of the interval.
    knots : array_like, optional
        The interior knots, in order. By default there are none.
    degree : int, optional
        The degree, from 0 to 5, and 3 by default. Degree 0 without knots is a constant.
    penalty : float, optional
        The multiplier of the integral of the squared second derivative, 0 by default. Only a cubic
        spline can have a penalty.

    Examples
    --------
    >>> from vcfast import kernels
    >>> kernels.Spline(0, 1, knots=[0.3, 0.6]).size
    6
    """

    def __init__(
        self, start: float, end: float, knots: ArrayLike = (), degree: int = 3, penalty: float = 0.0
    ) -> None:
        degree = whole_number("degree", degree, 0, kernels.MAX_DEGREE)
        self._values = _Spline(start, end, _floats("knots", knots).copy(), degree, penalty)
        self.evaluate([start])

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self._values.knots) + self._values.degree + 1

    def evaluate(self, times: ArrayLike, derivative: int = 0) -> tuple[Indices, Floats]:
        """Evaluate the basis functions that may be non-zero at each time.

        Parameters
        ----------
        times : array_like, shape (n_times,)
            The times, which must lie between the ends of the spline.
        derivative : int, optional
            The order of the derivative in time. The default, 0, gives the values themselves.

        Returns
        -------
        first : ndarray of int, shape (n_times,)
            For each time, the index of the first function that may be non-zero.
        values : ndarray, shape (n_times, degree + 1)
            The values or derivatives of that function and of those that follow it.

        Examples
        --------
        >>> from vcfast import kernels
        >>> first, values = kernels.Spline(0, 2, [1], degree=1).evaluate([0.25, 1.5])
        >>> first.tolist()
        [0, 1]
        >>> values
        array([[0.75, 0.25],
               [0.5 , 0.5 ]])
        """
        times = _floats("times", times)
        first = np.empty(len(times), np.int64)
        values = np.empty((len(times), self._values.degree + 1))
        _handles.evaluate(self._values, _order(derivative), times, first, values)
        return first, values


def choose_splines(
    data: Data, constant: Sequence[int] = (), cv: str | int = "auto", threads: int | None = None
) -> list[Spline]:
    """Choose each term's knots and penalty by cross-validation, as :func:`vcfast.fit` does.

    It makes none of that function's repairs: for stray visits, for curves that swing in the gaps
    between visits, or for a subject that cannot be left out.

    Parameters
    ----------
    data : Data
        All the subjects. The default weights of :func:`vcfast.fit` need `divide_by_visits`.
    constant : sequence of int, optional
        The positions of the terms whose coefficients are constant. By default all are curves.
    cv : {"auto", "subject"} or int, optional
        What is left out, as in :class:`vcfast.SmoothingSpline`.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not
        depend on it.

    Returns
    -------
    list of Spline
        One for each term. A straight line has degree 1 and no knots.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> from vcfast import kernels
    >>> table = vc.datasets.cohort(200).data
    >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
    >>> data = kernels.Data(starts, table["t"], [None, table["x2"], table["x3"]], table["y"])
    >>> splines = kernels.choose_splines(data, constant=[2])
    >>> kernels.Sums(splines).add(data).solve().curves([0.25, 0.5]).shape
    (2, 3)
    """
    check_cv(cv)
    n_terms = len(data._arrays.covariates)
    is_constant = np.zeros(max(n_terms, 1), np.int64)
    is_constant[[whole_number("A constant's position", i, 0, n_terms - 1) for i in constant]] = 1
    n_folds = {"auto": 0, "subject": 1}[cv] if isinstance(cv, str) else cv
    found = _handles.choose(data._arrays, is_constant, n_folds, resolve_threads(threads))
    return [Spline(*values) for values in found]


class Sums:
    """The normal equations of a spline model, summed over the subjects added so far.

    The sums start at zero. They can be pickled, so separate processes can each add some subjects
    and then merge their results.

    Parameters
    ----------
    splines : sequence of Spline
        The basis of each term's curve. All must have the same ends.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> from vcfast import kernels
    >>> table = vc.datasets.cohort(200).data
    >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
    >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
    >>> sums = kernels.Sums([kernels.Spline(0, 1, [0.3, 0.6])] * 2)
    >>> sums.add(data).solve().coefficients.shape
    (12,)
    """

    def __init__(self, splines: Sequence[Spline]) -> None:
        self._splines = tuple(splines)
        self._size = sum(spline.size for spline in self._splines)
        self._handle = _handles.Sums([spline._values for spline in self._splines])
        self._lock = threading.Lock()

    def add(self, data: Data, threads: int | None = None) -> Self:
        """Add some subjects to the sums, in place.

        Parameters
        ----------
        data : Data
            The subjects, with one covariate for each spline.
        threads : int, optional
            The number of threads, by default all that the process may use. The result does not
            depend on it.

        Returns
        -------
        Sums
            This object, so that calls can be chained.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> kernels.Sums([line]).add(data).equations()[1]
        array([1.5, 4.5])
        """
        with self._lock:
            self._handle.add(data._arrays, resolve_threads(threads))
        return self

    def merge(self, other: "Sums") -> Self:
        """Add the sums of other subjects to these, in place.

        Parameters
        ----------
        other : Sums
            Sums with the same splines. They are not changed.

        Returns
        -------
        Sums
            This object, so that calls can be chained.

        Examples
        --------
        >>> from vcfast import kernels
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> first = kernels.Sums([line]).add(kernels.Data([0, 2], [0, 1], [None], [1, 3]))
        >>> second = kernels.Sums([line]).add(kernels.Data([0, 2], [0, 1], [None], [2, 6]))
        >>> first.merge(second).solve().coefficients.round(2)
        array([1.5, 4.5])
        """
        copy = Sums(other._splines)
        copy.__setstate__(other._copied())  # so that two locks are never held at once
        with self._lock:
            self._handle.merge(copy._handle)
        return self

    def equations(self) -> tuple[Floats, Floats]:
        """Return both sides of the normal equations, without the penalty.

        Here U is the design matrix of the splines, W holds the weights and y is the response. The
        coefficients are numbered term by term.

        Returns
        -------
        gram : ndarray, shape (n_coefficients, n_coefficients)
            The matrix U'WU.
        rhs : ndarray, shape (n_coefficients,)
            The vector U'Wy.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> gram, rhs = kernels.Sums([line]).add(data).equations()
        >>> gram
        array([[1., 0.],
               [0., 1.]])
        >>> rhs
        array([1.5, 4.5])
        """
        gram, rhs = _square(self._size), np.empty(self._size)
        with self._lock:
            self._handle.equations(gram, rhs)
        return gram, rhs

    def solve(self) -> "Solution":
        """Minimise the weighted sum of squared residuals plus the splines' penalties.

        Returns
        -------
        Solution
            The fitted model.

        Raises
        ------
        vcfast.IdentificationError
            If the data do not determine the coefficients.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> kernels.Sums([line]).add(data).solve().coefficients.round(2)
        array([1.5, 4.5])
        """
        coefficients = np.empty(self._size)
        with self._lock:
            handle = _handles.Fit(self._handle, coefficients)
        return Solution(handle, coefficients, len(self._splines))

    def _copied(self) -> Floats:
        with self._lock:
            return np.array(self._handle.storage())

    def __reduce__(self) -> tuple[Any, ...]:
        return Sums, (self._splines,), self._copied()

    def __setstate__(self, state: Floats) -> None:
        np.asarray(self._handle.storage())[:] = state


class Sweep(NamedTuple):
    """The result of :meth:`Solution.sandwich` or :meth:`Solution.leave_out`, as a named tuple.

    The covariances and the losses of separate groups of subjects add up to those of all of them.

    Attributes
    ----------
    covariance : ndarray, shape (n_coefficients, n_coefficients)
        These subjects' share of the covariance matrix of the coefficients.
    loss : float
        The weighted sum of their squared residuals.
    residuals : ndarray, shape (n_rows,)
        The residual of each row.

    Examples
    --------
    >>> from vcfast import kernels
    >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
    >>> line = kernels.Spline(0, 1, degree=1)
    >>> covariance, loss, residuals = kernels.Sums([line]).add(data).solve().sandwich(data)
    >>> round(loss, 2)
    2.5
    """

    covariance: Floats
    loss: float
    residuals: Floats


class Solution:
    """A fitted spline model, as returned by :meth:`Sums.solve`.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> from vcfast import kernels
    >>> table = vc.datasets.cohort(200).data
    >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
    >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
    >>> solution = kernels.Sums([kernels.Spline(0, 1, [0.3, 0.6])] * 2).add(data).solve()
    >>> solution.curves([0.25, 0.5]).round(2)
    array([[ 0.48, -0.49],
           [ 0.03,  0.2 ]])
    """

    def __init__(self, handle: _handles.Fit, coefficients: Floats, n_terms: int) -> None:
        self._handle = handle
        self._coefficients = coefficients
        self._n_terms = n_terms

    @property
    def coefficients(self) -> Floats:
        """A copy of the spline coefficients, numbered term by term."""
        return self._coefficients.copy()

    def sandwich(self, data: Data, threads: int | None = None) -> Sweep:
        """Compute the sandwich covariance of the coefficients, with subjects as clusters.

        Parameters
        ----------
        data : Data
            The subjects that were fitted, or some of them.
        threads : int, optional
            The number of threads, by default all that the process may use. The result does not
            depend on it.

        Returns
        -------
        Sweep
            These subjects' share of the covariance, their weighted sum of squared residuals, and
            the residuals.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> kernels.Sums([line]).add(data).solve().sandwich(data).residuals.round(2)
        array([-0.5, -1.5,  0.5,  1.5])
        """
        return self._sweep(data, False, threads)

    def leave_out(self, data: Data, threads: int | None = None) -> Sweep:
        """Compute the jackknife covariance and the cross-validation loss.

        Each subject's residuals are taken from the fit without that subject.

        Parameters
        ----------
        data : Data
            The subjects to leave out in turn. They must have been added to the sums.
        threads : int, optional
            The number of threads, by default all that the process may use. The result does not
            depend on it.

        Returns
        -------
        Sweep
            These subjects' share of the jackknife covariance, their weighted sum of squared
            prediction residuals, and those residuals.

        Raises
        ------
        vcfast.IdentificationError
            If the coefficients are not determined without one of the subjects.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> kernels.Sums([line]).add(data).solve().leave_out(data).residuals.round(2)
        array([-1., -3.,  1.,  3.])
        """
        return self._sweep(data, True, threads)

    def curves(self, times: ArrayLike, derivative: int = 0) -> Floats:
        """Evaluate the fitted curves.

        Parameters
        ----------
        times : array_like, shape (n_times,)
            The times, which must lie between the ends of the splines.
        derivative : int, optional
            The order of the derivative in time. The default, 0, gives the values themselves.

        Returns
        -------
        ndarray, shape (n_times, n_terms)
            The estimates, with one row per time and one column per term.

        Examples
        --------
        >>> from vcfast import kernels
        >>> data = kernels.Data([0, 2, 4], [0, 1, 0, 1], [None], [1, 3, 2, 6])
        >>> line = kernels.Spline(0, 1, degree=1)
        >>> solution = kernels.Sums([line]).add(data).solve()
        >>> solution.curves([0.5]).round(2)
        array([[3.]])
        >>> solution.curves([0.5], derivative=1).round(2)
        array([[3.]])
        """
        return self._curves(times, derivative, None)[0]

    def errors(self, times: ArrayLike, covariance: ArrayLike, derivative: int = 0) -> Floats:
        """Compute the standard errors of the fitted curves.

        Parameters
        ----------
        times : array_like, shape (n_times,)
            The times, which must lie between the ends of the splines.
        covariance : array_like, shape (n_coefficients, n_coefficients)
            The covariance of the coefficients, as from :meth:`sandwich` or :meth:`leave_out`.
        derivative : int, optional
            The order of the derivative in time. The default, 0, gives the values themselves.

        Returns
        -------
        ndarray, shape (n_times, n_terms)
            The standard errors, with one row per time and one column per term.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> from vcfast import kernels
        >>> table = vc.datasets.cohort(200).data
        >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
        >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
        >>> solution = kernels.Sums([kernels.Spline(0, 1, [0.3, 0.6])] * 2).add(data).solve()
        >>> solution.errors([0.25, 0.5], solution.leave_out(data).covariance).round(2)
        array([[0.16, 0.23],
               [0.13, 0.17]])
        """
        matrix = _floats("covariance", covariance, self._coefficients.shape * 2)
        return self._curves(times, derivative, matrix)[1]

    def _sweep(self, data: Data, leave_out: bool, threads: int | None) -> Sweep:
        covariance, residuals = _square(len(self._coefficients)), np.empty(len(data._arrays.time))
        threads = resolve_threads(threads)
        loss = self._handle.sweep(data._arrays, leave_out, threads, covariance, residuals)
        return Sweep(covariance, loss, residuals)

    def _curves(self, times: ArrayLike, derivative: int, covariance: Floats | None) -> Floats:
        times = _floats("times", times)
        found = np.empty((2, len(times), self._n_terms))
        errors = None if covariance is None else found[1]
        self._handle.curves(_order(derivative), times, covariance, found[0], errors)
        return found


class LocalSmoother:
    """Local polynomial fits to one set of data, at any bandwidth.

    The estimator is that of :class:`vcfast.LocalPolynomial`. A window that is empty or singular
    gives NaN.

    Parameters
    ----------
    data : Data
        The subjects. The smoother keeps a sorted copy of their rows.
    kernel : str, optional
        The name of any kernel of :class:`vcfast.LocalPolynomial`, by default ``"epanechnikov"``.
    degree : int, optional
        The degree of the polynomial, from 0 to 3, and 1 by default.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> from vcfast import kernels
    >>> table = vc.datasets.cohort(200).data
    >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
    >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
    >>> kernels.LocalSmoother(data, "tricube", degree=2).curves([0.5], 0.3).round(2)
    array([[0.01, 0.2 ]])
    """

    def __init__(
        self, data: Data, kernel: str = "epanechnikov", degree: int = 1, threads: int | None = None
    ) -> None:
        window = kernels.WINDOWS.index(choose("kernel", kernel, kernels.WINDOWS))
        degree = whole_number("degree", degree, 0, kernels.MAX_LOCAL_DEGREE)
        self._threads = resolve_threads(threads)
        self._handle = _handles.Local(data._arrays, window, degree, self._threads)
        self._n_rows, self._n_terms = len(data._arrays.time), len(data._arrays.covariates)

    def curves(self, times: ArrayLike, bandwidth: float) -> Floats:
        """Estimate the curves at some times.

        Parameters
        ----------
        times : array_like, shape (n_times,)
            The times at which to fit a polynomial.
        bandwidth : float
            The half-width of the window, or the standard deviation of a Gaussian kernel.

        Returns
        -------
        ndarray, shape (n_times, n_terms)
            The estimates, with one row per time and one column per term. They are NaN where the
            window is empty or singular.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> from vcfast import kernels
        >>> table = vc.datasets.cohort(200).data
        >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
        >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
        >>> kernels.LocalSmoother(data).curves([0.25, 0.5], bandwidth=0.2).round(2)
        array([[ 0.58, -0.29],
               [ 0.09,  0.12]])
        """
        times = _floats("times", times)
        estimates = np.empty((len(times), self._n_terms))
        self._handle.curves(bandwidth, times, self._threads, estimates)
        return estimates

    def residuals(self, bandwidth: float, leave_out: bool = False) -> Floats:
        """Compute each row's residual from the fit at the row's own time.

        Parameters
        ----------
        bandwidth : float
            The half-width of the window, or the standard deviation of a Gaussian kernel.
        leave_out : bool, optional
            Whether to use the fit without the row's subject, as cross-validation does. The default
            is False.

        Returns
        -------
        ndarray, shape (n_rows,)
            The residuals, in the order of the rows.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> from vcfast import kernels
        >>> table = vc.datasets.cohort(200).data
        >>> starts = np.r_[0, np.cumsum(np.bincount(table["id"]))]
        >>> data = kernels.Data(starts, table["t"], [None, table["x1"]], table["y"])
        >>> kernels.LocalSmoother(data).residuals(0.2, leave_out=True)[:3].round(2)
        array([ 0.45,  1.09, -1.12])
        """
        residuals = np.empty(self._n_rows)
        self._handle.residuals(bandwidth, leave_out, self._threads, residuals)
        return residuals


def _order(derivative: int) -> int:
    return whole_number("derivative", derivative, 0, _MOST_DERIVATIVE)


def _square(size: int) -> Floats:
    check_array(size**2, "a square matrix", "Use fewer knots.")
    return np.zeros((size, size))
