"""The functions that fit a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vcfast._data.prepare import prepare
from vcfast._data.stream.cohort import prepare_stream
from vcfast._data.stream.source import Source, is_batched, is_dask
from vcfast._estimators.contract import Method
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.spline.method import require_splines
from vcfast._families.base import Family
from vcfast._formula.matrix import matrix_table
from vcfast._formula.parse import parse_formula, read_variables
from vcfast._formula.plain import PlainEncoder, PlainFormula, PlainTerm
from vcfast._many.fits import Fits, report_failures
from vcfast._many.panel import Panel
from vcfast._many.runner import Runner
from vcfast._result.fit import Fit
from vcfast._result.plan import Plan
from vcfast._support.blas import serial_blas
from vcfast._support.errors import InputError, choose, is_integer
from vcfast._tables.table import Table
from vcfast._tables.values import as_covariate, as_numbers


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
    cluster: Any = None,
    strata: Any = None,
    domain: Any = None,
    period: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a time-varying coefficient model to repeated measurements on independent subjects.

    The model is ``g(E y) = x'β(t)``, where g is the link function and each coefficient in β is a
    curve in time. The rows of one subject may be correlated in any way.

    Parameters
    ----------
    formula : str
        The model, such as ``"cd4 ~ smoke + center(precd4) + const(age)"``. Each term gets a curve,
        as does the intercept. A term inside ``const()`` gets a coefficient that is constant in
        time, and ``smooth(z)`` adds a centred smooth function of z. Factors, interactions and
        transforms are written as in formulaic, and may use ``np``.
    data : table or path
        A pandas, Polars or Arrow table, or a dict of arrays, with one row per visit in any order. A
        Parquet file or folder, or a Dask DataFrame, is read in batches and needs smoothing or
        regression splines.
    subject : column name or array_like
        The subject that each row belongs to. Subjects must be independent, unless in clusters.
    time : column name or array_like
        The time of each row, as numbers, dates or durations.
    method : SmoothingSpline, RegressionSpline, LocalPolynomial or StepSpline, optional
        The estimator of the curves. The default is smoothing splines, with penalties chosen by
        cross-validation, or by REML under ``correlation="mixed"``. Non-Gaussian families and
        working correlations need smoothing or regression splines.
    weights : {"auto", "subject", "observation"}, optional
        How the rows are weighted. ``"subject"`` gives each row one over its subject's number of
        rows, and ``"observation"`` gives each row one. The default, ``"auto"``, is ``"subject"``
        under independence and ``"observation"`` under any other working correlation.
    sample_weight : column name or array_like, optional
        Further weights, which multiply those of `weights`. Rows of weight zero count as absent.
    family : str or family object, optional
        The family of the response: ``"gaussian"`` (the default), ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"`` or ``"gamma"``. An object such as
        ``vc.Binomial("probit", trials="n")`` also chooses the link and the trials.
    correlation : str or correlation object, optional
        The working correlation within a subject: ``"independence"`` (the default),
        ``"exchangeable"``, ``"ar1"``, ``"serial"``, ``"unstructured"``, ``"surface"`` or
        ``"mixed"``, which gives each subject a smooth random curve. It is estimated from the data,
        unless an object such as ``vc.AR1(0.6)`` fixes it. A good choice narrows the confidence
        intervals, which remain valid under a wrong one.
    offset : column name or array_like, optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    cluster : column name or array_like, optional
        The cluster of each subject, such as a hospital or a family. Clusters then take the place of
        subjects as the independent units. Weights and working correlations stay with the subjects.
    strata : column name or array_like, optional
        The stratum of a survey from which each cluster, or else each subject, was drawn. Clusters'
        labels may repeat from one stratum to another.
    domain : column name or array_like, optional
        True for the rows to fit. With `strata`, the other rows' clusters still count as sampled.
    period : float, duration or str, optional
        Makes time cyclic with this length, such as ``24`` or, for dates, ``"24h"``. The curves then
        run over one period, from zero or from midnight, and other times wrap around.
    missing : {"drop", "raise"}, optional
        Whether a row that lacks a value in any column used is dropped (the default) or raises an
        exception.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.
    progress : bool, optional
        Whether to show a progress bar during long work. By default it shows only on a terminal.

    Returns
    -------
    Fit
        The fitted model, whose methods give the curves, confidence limits and tests.

    Raises
    ------
    InputError
        If the data or an option cannot be used. Its subclasses :class:`IdentificationError`,
        :class:`SeparationError` and :class:`CorrelationError` mark particular causes.
    ConvergenceError
        If the iteration for a non-Gaussian family or a working correlation does not converge.

    See Also
    --------
    fit_arrays : Fit the same model from arrays.
    fit_many : Fit one model to many outcomes.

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
    plan = Plan(method, weights, family, correlation, missing, threads, progress, period)
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    roles |= {"cluster": cluster, "strata": strata, "domain": domain}
    if is_batched(data):
        require_splines(plan.method, "data in batches")
        cohort, encoder = prepare_stream(_source(data, progress), formula, roles, plan.options)
    else:
        table = Table(data)
        parsed = parse_formula(formula, table)
        variables = read_variables(parsed.variables, table)
        cohort, encoder = prepare(table, parsed, variables, roles, plan.options)
    return plan.result(*plan.estimate(cohort), encoder, roles, formula)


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
    cluster: Any = None,
    strata: Any = None,
    domain: Any = None,
    period: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a time-varying coefficient model from a response and a matrix of covariates.

    The model is that of :func:`fit`. No intercept is added, so include a column of ones if you want
    one.

    Parameters
    ----------
    y : array_like, shape (n_rows,)
        The response.
    X : array_like or table, shape (n_rows, n_terms)
        The covariates, with one column for each term.
    subject : array_like, shape (n_rows,)
        The subject that each row belongs to. Subjects must be independent, unless in clusters.
    time : array_like, shape (n_rows,)
        The time of each row, as numbers, dates or durations.
    names : sequence of str, optional
        The names of the terms. By default they are ``x0``, ``x1`` and so on, even if `X` is a
        table.
    constant : str, int or sequence of these, optional
        The names or positions of the terms whose coefficients are constant in time. By default
        every term gets a curve.
    method : SmoothingSpline, RegressionSpline, LocalPolynomial or StepSpline, optional
        The estimator of the curves. The default is smoothing splines, with penalties chosen by
        cross-validation, or by REML under ``correlation="mixed"``. Non-Gaussian families and
        working correlations need smoothing or regression splines.
    weights : {"auto", "subject", "observation"}, optional
        How the rows are weighted. ``"subject"`` gives each row one over its subject's number of
        rows, and ``"observation"`` gives each row one. The default, ``"auto"``, is ``"subject"``
        under independence and ``"observation"`` under any other working correlation.
    sample_weight : column name or array_like, optional
        Further weights, which multiply those of `weights`. Rows of weight zero count as absent.
    family : str or family object, optional
        The family of the response: ``"gaussian"`` (the default), ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"`` or ``"gamma"``. An object such as
        ``vc.Binomial("probit", trials="n")`` also chooses the link and the trials.
    correlation : str or correlation object, optional
        The working correlation within a subject: ``"independence"`` (the default),
        ``"exchangeable"``, ``"ar1"``, ``"serial"``, ``"unstructured"``, ``"surface"`` or
        ``"mixed"``, which gives each subject a smooth random curve. It is estimated from the data,
        unless an object such as ``vc.AR1(0.6)`` fixes it. A good choice narrows the confidence
        intervals, which remain valid under a wrong one.
    offset : column name or array_like, optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    cluster : column name or array_like, optional
        The cluster of each subject, such as a hospital or a family. Clusters then take the place of
        subjects as the independent units. Weights and working correlations stay with the subjects.
    strata : column name or array_like, optional
        The stratum of a survey from which each cluster, or else each subject, was drawn. Clusters'
        labels may repeat from one stratum to another.
    domain : column name or array_like, optional
        True for the rows to fit. With `strata`, the other rows' clusters still count as sampled.
    period : float, duration or str, optional
        Makes time cyclic with this length, such as ``24`` or, for dates, ``"24h"``. The curves then
        run over one period, from zero or from midnight, and other times wrap around.
    missing : {"drop", "raise"}, optional
        Whether a row that lacks a value in any column used is dropped (the default) or raises an
        exception.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.
    progress : bool, optional
        Whether to show a progress bar during long work. By default it shows only on a terminal.

    Returns
    -------
    Fit
        The fitted model, whose methods give the curves, confidence limits and tests.

    Raises
    ------
    InputError
        If the data or an option cannot be used. Its subclasses :class:`IdentificationError`,
        :class:`SeparationError` and :class:`CorrelationError` mark particular causes.
    ConvergenceError
        If the iteration for a non-Gaussian family or a working correlation does not converge.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(100).data
    >>> X = np.column_stack([np.ones(len(data)), data["x1"], data["x3"]])
    >>> vc.fit_arrays(data["y"], X, subject=data["id"], time=data["t"], constant=["x2"]).terms
    ['x0', 'x1']
    """
    plan = Plan(method, weights, family, correlation, missing, threads, progress, period)
    table, names = matrix_table(X, names)
    constants = _constant_names(constant, names)
    response = "y"
    while response in names:
        response += "'"

    variables: dict[str, Any] = {name: as_numbers(table.column(name)) for name in names}
    variables[response] = as_covariate(table.conform(y, response))
    terms = tuple(PlainTerm(name, name, name in constants) for name in names)
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    roles |= {"cluster": cluster, "strata": strata, "domain": domain}
    right = " + ".join(f"const({name})" if name in constants else name for name in names)
    formula = PlainFormula(response, PlainEncoder(terms))
    cohort, encoder = prepare(table, formula, variables, roles, plan.options)
    return plan.result(*plan.estimate(cohort), encoder, roles, f"{response} ~ 0 + {right}", X)


@serial_blas
def fit_many(
    outcomes: Any,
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
    cluster: Any = None,
    strata: Any = None,
    domain: Any = None,
    period: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit one time-varying coefficient model to each of many outcomes.

    Each outcome gets the result that a separate call of :func:`fit` would give, with its own
    smoothing and missing values. An outcome that cannot be fitted is listed in
    :attr:`Fits.failures`, with a warning.

    Parameters
    ----------
    outcomes : sequence of column names, table or matrix
        The responses. A table or matrix must have the same rows as `data`. The columns of a matrix
        are named ``y0``, ``y1`` and so on.
    formula : str
        The right-hand side of the model, such as ``"~ arm + const(age)"``. A plain name on the left
        stands for each outcome in turn.
    data : table
        A table in memory, with one row per visit in any order.
    subject : column name or array_like
        The subject that each row belongs to. Subjects must be independent, unless in clusters.
    time : column name or array_like
        The time of each row, as numbers, dates or durations.
    method : SmoothingSpline or RegressionSpline, optional
        The estimator of the curves. The default is smoothing splines, with penalties chosen by
        cross-validation. Fixed smoothing or regression splines are faster, because the outcomes
        then share more of the computation.
    weights : {"auto", "subject", "observation"}, optional
        How the rows are weighted. ``"subject"`` gives each row one over its subject's number of
        rows, and ``"observation"`` gives each row one. The default, ``"auto"``, is ``"subject"``
        under independence and ``"observation"`` under any other working correlation.
    sample_weight : column name or array_like, optional
        Further weights, which multiply those of `weights`. Rows of weight zero count as absent.
    family : str or family object, optional
        The family of the response: ``"gaussian"`` (the default), ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"`` or ``"gamma"``. An object such as
        ``vc.Binomial("probit", trials="n")`` also chooses the link and the trials.
    correlation : str or correlation object, optional
        The working correlation within a subject: ``"independence"`` (the default),
        ``"exchangeable"``, ``"ar1"``, ``"serial"``, ``"unstructured"``, ``"surface"`` or
        ``"mixed"``, which gives each subject a smooth random curve. It is estimated from the data,
        unless an object such as ``vc.AR1(0.6)`` fixes it. A good choice narrows the confidence
        intervals, which remain valid under a wrong one.
    offset : column name or array_like, optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    cluster : column name or array_like, optional
        The cluster of each subject, such as a hospital or a family. Clusters then take the place of
        subjects as the independent units. Weights and working correlations stay with the subjects.
    strata : column name or array_like, optional
        The stratum of a survey from which each cluster, or else each subject, was drawn. Clusters'
        labels may repeat from one stratum to another.
    domain : column name or array_like, optional
        True for the rows to fit. With `strata`, the other rows' clusters still count as sampled.
    period : float, duration or str, optional
        Makes time cyclic with this length, such as ``24`` or, for dates, ``"24h"``. The curves then
        run over one period, from zero or from midnight, and other times wrap around.
    missing : {"drop", "raise"}, optional
        Whether a row that lacks a value in any column used is dropped (the default) or raises an
        exception.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.
    progress : bool, optional
        Whether to show a progress bar during long work. By default it shows only on a terminal.

    Returns
    -------
    Fits
        A mapping from each outcome's name to its fit, with methods that tabulate all of them.

    Raises
    ------
    VcfastError
        If the data or an option cannot be used, or if every outcome fails.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> method = vc.RegressionSpline(knots=4)
    >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
    >>> fits.tests("constant", "x1").query("qvalue < 0.05")["outcome"].tolist()
    ['y']
    """
    plan = Plan(method, weights, family, correlation, missing, threads, progress, period)
    require_splines(plan.method, "fit_many")
    if is_batched(data):
        raise InputError("fit_many does not support data in batches. Load them into a DataFrame.")
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    roles |= {"cluster": cluster, "strata": strata, "domain": domain}
    runner = Runner(Panel(outcomes, formula, data, roles, plan.options), plan, roles)
    runner.run()
    report_failures(runner.failures, len(runner.panel.names), "See Fits.failures.")
    return Fits(runner)


def _constant_names(constant: Any, names: tuple[str, ...]) -> set[str]:
    listed = constant if np.iterable(constant) and not isinstance(constant, str) else [constant]
    return {
        names[term]
        if is_integer(term) and 0 <= term < len(names)
        else choose("constant", term, names)
        for term in listed
    }


def _source(data: Any, progress: bool | None) -> Source:
    """PyArrow and Dask are slow to import, and optional."""
    if is_dask(data):
        from vcfast._data.stream.dask import DaskSource

        return DaskSource(data)
    from vcfast._data.stream.parquet import ParquetSource

    return ParquetSource(data, progress)
