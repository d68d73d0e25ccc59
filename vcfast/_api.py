"""The functions that fit a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vcfast._blas import serial_blas
from vcfast._errors import InputError, choose
from vcfast._estimator import Method
from vcfast._input.formula import read_formula
from vcfast._input.matrix import matrix_table
from vcfast._input.plain_formula import PlainEncoder, PlainFormula, PlainTerm
from vcfast._input.prepare import Options, Roles, prepare
from vcfast._input.table import Table
from vcfast._input.values import as_numbers
from vcfast._result.fit import Fit
from vcfast._result.predict import Predictor
from vcfast._spline.smoothing import SmoothingSpline
from vcfast._threads import resolve_threads


@serial_blas
def fit(
    formula: str,
    data: Any,
    *,
    subject: Any,
    time: Any,
    method: Method | None = None,
    weights: str = "auto",
    sample_weight: Any = None,
    family: str = "gaussian",
    correlation: str = "independence",
    offset: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit ``y = x'β(t) + error`` to repeated measurements on independent subjects.

    Parameters
    ----------
    formula : str
        Such as ``"cd4 ~ smoke + center(precd4) + const(age)"``. Every term gets a curve, except
        that those inside ``const()`` get one number. Factors, interactions and transforms follow
        formulaic, and may use ``np``.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row a visit in any order.
    subject, time : column name or array
        Who was measured, and when. Times are numbers, dates or durations.
    method : SmoothingSpline, RegressionSpline or LocalPolynomial, optional
        By default smoothing splines, with penalties chosen by cross-validation.
    weights : {"auto", "subject", "observation"}
        Weigh each row by one over its subject's number of rows, or by one. ``"auto"`` is
        ``"subject"``.
    sample_weight : column name or array, optional
        Multiplies those weights. Rows of weight zero count as absent.
    family : {"gaussian"}
    correlation : {"independence"}
        The working correlation. Errors and tests hold whatever the true one is.
    offset : column name or array, optional
        A known part of the mean.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value in any column used.
    threads : int, optional
        By default all that the process may use. The result does not depend on it.
    progress : bool, optional
        Whether to show a bar during long work. By default only on a terminal.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(500).data
    >>> fit = vc.fit("y ~ x1 + x2 + const(x3)", data, subject="id", time="t")
    >>> fit.terms
    ['Intercept', 'x1', 'x2']
    >>> fit.test("x1", null="constant").pvalue < 0.001
    True
    """
    options = _options(weights, family, correlation, missing, threads, progress)
    method = _method(method)
    table = Table(data)
    parsed, variables = read_formula(formula, table)
    roles = _roles(table, subject, time, sample_weight, offset)
    cohort, encoder = prepare(table, parsed, variables, roles, options)
    time_name, offset_name = (role if np.isscalar(role) else None for role in (time, offset))
    predictor = Predictor(encoder, time_name, offset_name, offset is not None, takes_matrix=False)
    return Fit(cohort, method._fit(cohort), predictor, " ".join(formula.split()))


@serial_blas
def fit_arrays(
    y: Any,
    X: Any,
    *,
    subject: Any,
    time: Any,
    names: Sequence[str] | None = None,
    constant: str | int | Sequence[str | int] = (),
    method: Method | None = None,
    weights: str = "auto",
    sample_weight: Any = None,
    family: str = "gaussian",
    correlation: str = "independence",
    offset: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the model of :func:`fit` from arrays. No intercept is added.

    Parameters
    ----------
    y, subject, time : array
        One value a row.
    X : matrix or table
        One column a term.
    names : sequence of str, optional
        By default ``x0``, ``x1`` and so on.
    constant : sequence of str or int
        The names or positions of the terms that get one number, not a curve.

    The other parameters are those of :func:`fit`.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(100).data
    >>> X = np.column_stack([np.ones(len(data)), data["x1"], data["x3"]])
    >>> vc.fit_arrays(data["y"], X, subject=data["id"], time=data["t"], constant=["x2"]).terms
    ['x0', 'x1']
    """
    options = _options(weights, family, correlation, missing, threads, progress)
    method = _method(method)
    table, names = matrix_table(X, names)
    by_position = dict(enumerate(names))
    listed = [constant] if isinstance(constant, str | int) else constant
    constants = {choose("constant", by_position.get(term, term), names) for term in listed}  # type: ignore[arg-type]
    response = "y"
    while response in names:
        response += "'"

    variables = {name: as_numbers(table.column(name)) for name in names}
    variables[response] = as_numbers(table.conform(y, response))
    terms = tuple(PlainTerm(name, name, name in constants) for name in names)
    roles = _roles(table, subject, time, sample_weight, offset)
    cohort, encoder = prepare(
        table, PlainFormula(response, PlainEncoder(terms)), variables, roles, options
    )
    predictor = Predictor(encoder, None, None, offset is not None, takes_matrix=True)
    right = " + ".join(f"const({name})" if name in constants else name for name in names)
    return Fit(cohort, method._fit(cohort), predictor, f"{response} ~ 0 + {right}")


def _options(
    weights: str,
    family: str,
    correlation: str,
    missing: str,
    threads: int | None,
    progress: bool | None,
) -> Options:
    choose("family", family, ("gaussian",))
    choose("correlation", correlation, ("independence",))
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    return Options(
        divide_by_visits=choose("weights", weights, ("auto", "subject", "observation"))
        != "observation",
        refuse_missing=choose("missing", missing, ("drop", "raise")) == "raise",
        threads=resolve_threads(threads),
        progress=progress,
    )


def _method(method: Method | None) -> Method:
    if method is None:
        return SmoothingSpline()
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as vc.RegressionSpline(), not {method!r}.")
    return method


def _roles(table: Table, subject: Any, time: Any, sample_weight: Any, offset: Any) -> Roles:
    return Roles(
        table.column_or_values(subject, "subject"),
        table.column_or_values(time, "time"),
        None if sample_weight is None else table.column_or_values(sample_weight, "sample_weight"),
        None if offset is None else table.column_or_values(offset, "offset"),
    )
