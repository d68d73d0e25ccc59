"""The functions that fit a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vcfast._blas import serial_blas
from vcfast._errors import InputError, choose, is_integer
from vcfast._estimator import Method
from vcfast._family import Family, as_family
from vcfast._gee.correlation import WorkingCorrelation
from vcfast._gee.driver import fit_gee, require_support
from vcfast._gee.estimation import ESTIMATORS
from vcfast._input.formula import parse_formula, read_variables
from vcfast._input.matrix import column_labels, matrix_table
from vcfast._input.plain_formula import PlainEncoder, PlainFormula, PlainTerm
from vcfast._input.prepare import Options, prepare, role_columns
from vcfast._input.table import Table
from vcfast._input.terms import Formula, Variables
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
    family: str | Family = "gaussian",
    correlation: str | WorkingCorrelation = "independence",
    offset: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit ``g(E y) = x'β(t)`` to repeated measurements on independent subjects.

    Parameters
    ----------
    formula : str
        Such as ``"cd4 ~ smoke + center(precd4) + const(age)"``. Every term gets a curve, except
        that those inside ``const()`` get one number, and ``smooth(z)`` adds a centred function of
        z. Factors, interactions and transforms follow
        formulaic, and may use ``np``.
    data : table
        A pandas, Polars or Arrow table, or a dict of arrays, with a row a visit in any order.
    subject, time : column name or array
        Who was measured, and when. Times are numbers, dates or durations.
    method : SmoothingSpline, RegressionSpline, LocalPolynomial or StepSpline, optional
        By default smoothing splines, with penalties chosen by cross-validation.
    weights : {"auto", "subject", "observation"}
        Weigh each row by one over its subject's number of rows, or by one. ``"auto"`` is
        ``"subject"`` under independence and ``"observation"`` under any other correlation.
    sample_weight : column name or array, optional
        Multiplies those weights. Rows of weight zero count as absent.
    family : {"gaussian", "binomial", "poisson", "gamma"} or a family object
        Objects such as ``vc.Binomial("probit", trials="n")`` choose the link and the trials.
    correlation : {"independence", "exchangeable", "ar1", "serial", "unstructured", "surface"}
        The working correlation, estimated from the data unless an object such as ``vc.AR1(0.6)``
        fixes it. A good one narrows the intervals; they hold whatever the true one is.
    offset : column name or array, optional
        A known part of the linear predictor.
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
    plan = _Plan(method, weights, family, correlation, missing, threads, progress)
    table = Table(data)
    parsed = parse_formula(formula, table)
    variables = read_variables(parsed.variables, table)
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    return plan.run(table, parsed, variables, roles, " ".join(formula.split()))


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
    family: str | Family = "gaussian",
    correlation: str | WorkingCorrelation = "independence",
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
    plan = _Plan(method, weights, family, correlation, missing, threads, progress)
    table, names = matrix_table(X, names)
    constants = _constant_names(constant, names)
    response = "y"
    while response in names:
        response += "'"

    variables = {name: as_numbers(table.column(name)) for name in names}
    variables[response] = as_numbers(table.conform(y, response))
    terms = tuple(PlainTerm(name, name, name in constants) for name in names)
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    right = " + ".join(f"const({name})" if name in constants else name for name in names)
    formula = PlainFormula(response, PlainEncoder(terms))
    return plan.run(table, formula, variables, roles, f"{response} ~ 0 + {right}", X)


def _constant_names(constant: Any, names: tuple[str, ...]) -> set[str]:
    listed = constant if np.iterable(constant) and not isinstance(constant, str) else [constant]
    return {
        names[term]
        if is_integer(term) and 0 <= term < len(names)
        else choose("constant", term, names)
        for term in listed
    }


class _Plan:
    """The options of a fit, checked before any data are read."""

    def __init__(
        self,
        method: Method | None,
        weights: str,
        family: str | Family,
        correlation: str | WorkingCorrelation,
        missing: str,
        threads: int | None,
        progress: bool | None,
    ) -> None:
        if not isinstance(method, Method | None):
            raise InputError(
                f"method must be an object such as vc.RegressionSpline(), not {method!r}."
            )
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        if isinstance(correlation, WorkingCorrelation):
            name = correlation._name
        else:
            name = choose("correlation", correlation, ("independence", *ESTIMATORS))
        self._structure = None if name == "independence" else correlation
        self._method = method or SmoothingSpline()
        choose("weights", weights, ("auto", "subject", "observation"))
        self._options = Options(
            family=as_family(family),
            divide_by_visits=weights == "subject"
            or (weights == "auto" and self._structure is None),
            in_time_order=name not in {"independence", "exchangeable"},
            refuse_missing=choose("missing", missing, ("drop", "raise")) == "raise",
            threads=resolve_threads(threads),
            progress=progress,
        )
        require_support(self._method, self._options.family, self._structure)

    def run(
        self,
        table: Table,
        formula: Formula,
        variables: Variables,
        roles: dict[str, Any],
        text: str,
        matrix: Any = None,
    ) -> Fit:
        family = self._options.family
        columns = role_columns(table, roles, family)
        cohort, encoder = prepare(table, formula, variables, columns, self._options)
        if family._is_linear and self._structure is None:
            fitted, correlation = self._method._fit(cohort), None
        else:
            fitted, correlation = fit_gee(self._method, cohort, family, self._structure)
        time, offset = (
            roles[role] if np.isscalar(roles[role]) else None for role in ("time", "offset")
        )
        predictor = Predictor(
            encoder, time, offset, "offset" in columns, matrix is not None, column_labels(matrix)
        )
        return Fit(cohort, fitted, family, correlation, predictor, text)
