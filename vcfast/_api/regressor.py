"""The class of `vcfast.sklearn`."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from vcfast._api.fitting import fit
from vcfast._estimators.contract import Method
from vcfast._formula.matrix import column_labels, matrix_table
from vcfast._formula.spelling import spelled
from vcfast._result.plan import default_method
from vcfast._support.errors import InputError, choose, is_integer
from vcfast._support.extras import needs_extra
from vcfast._support.types import Floats
from vcfast._tables.table import Table
from vcfast._tables.values import holds_tuples

with needs_extra("The regressor", "sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data


class VaryingCoefficientRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A time-varying coefficient model as a scikit-learn regressor.

    It fits by :func:`vcfast.fit`. The rows of a subject are correlated, so score it with folds of
    whole subjects, such as those of ``GroupKFold``. Beyond the times that were fitted, predictions
    continue each curve along its tangent.

    Parameters
    ----------
    time : str or int, optional
        The name or position of the column of ``X`` that holds the times, by default the first.
    subject : str or int, optional
        The name or position of the column that holds the subjects, which predictions ignore. If
        there is none, pass ``groups`` to :meth:`fit`.
    formula : str, optional
        The right-hand side of the model. By default there is an intercept and a curve for every
        other column. The columns of an array are named ``x0``, ``x1`` and so on.
    method : SmoothingSpline, RegressionSpline, LocalPolynomial or StepSpline, optional
        The estimator of the curves, by default smoothing splines. A parameter search may set its
        fields, as in ``method__penalty``.
    weights : {"auto", "subject", "observation"}, optional
        How the rows are weighted. ``"subject"`` gives each row one over its subject's number of
        rows, and ``"observation"`` gives each row one. The default, ``"auto"``, is ``"subject"``
        under independence and ``"observation"`` under any other working correlation.
    family : str or family object, optional
        The family of the response: ``"gaussian"`` (the default), ``"binomial"``, ``"poisson"``,
        ``"negative-binomial"`` or ``"gamma"``. An object such as
        ``vc.Binomial("probit", trials="n")`` also chooses the link and the trials.
    correlation : str or correlation object, optional
        The working correlation within a subject: ``"independence"`` (the default),
        ``"exchangeable"``, ``"ar1"``, ``"serial"``, ``"unstructured"``, ``"surface"`` or
        ``"mixed"``. It is estimated from the data, unless an object such as ``vc.AR1(0.6)`` fixes
        it. A good choice narrows the confidence intervals, which remain valid under a wrong one.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.

    Attributes
    ----------
    result_ : vcfast.Fit
        The fitted model, which gives the curves, confidence limits and tests.

    Examples
    --------
    >>> import vcfast as vc
    >>> from vcfast.sklearn import VaryingCoefficientRegressor
    >>> data = vc.datasets.cohort(100).data
    >>> model = VaryingCoefficientRegressor("t", "id").fit(data.drop(columns="y"), data["y"])
    >>> model.result_.terms
    ['Intercept', 'x1', 'x2', 'x3']
    """

    def __init__(
        self,
        time: str | int = 0,
        subject: str | int | None = None,
        formula: str | None = None,
        *,
        method: Method | None = None,
        weights: str = "auto",
        family: Any = "gaussian",
        correlation: Any = "independence",
        threads: int | None = None,
    ) -> None:
        self.time = time
        self.subject = subject
        self.formula = formula
        self.method = method
        self.weights = weights
        self.family = family
        self.correlation = correlation
        self.threads = threads

    def set_params(self, **params: Any) -> Self:
        """Set the parameters of the regressor or of its method.

        Parameters
        ----------
        **params : dict
            The new values, by name. A name such as ``method__knots`` replaces the method by a copy
            with that setting. If there is no method, the copy is of the default one.

        Returns
        -------
        VaryingCoefficientRegressor
            This regressor.

        Examples
        --------
        >>> from vcfast.sklearn import VaryingCoefficientRegressor
        >>> VaryingCoefficientRegressor("t", "id").set_params(method__knots=8).method.knots
        8
        """
        nested = [name for name in params if name.startswith("method__")]
        settings = {name.removeprefix("method__"): params.pop(name) for name in nested}
        super().set_params(**params)
        if settings:
            method: Any = self.method or default_method(self.correlation)
            for name in settings:
                choose("A method's setting", name, [field.name for field in fields(method)])
            self.method = replace(method, **settings)
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model to a copy of the data.

        The rows of the arguments are matched by position, and not by index.

        Parameters
        ----------
        X : table or array_like, shape (n_rows, n_columns)
            The times, the covariates and any column of subjects.
        y : array_like, shape (n_rows,)
            The response.
        sample_weight : array_like, shape (n_rows,), optional
            Further weights, which multiply those of the regressor's ``weights``.
        groups : array_like, shape (n_rows,), optional
            The subject of each row. Give it only if the regressor's ``subject`` is None.

        Returns
        -------
        VaryingCoefficientRegressor
            This regressor, with the fit in ``result_``.

        Raises
        ------
        vcfast.InputError
            If a value is missing, or the subjects are given in both ways or in neither.

        Examples
        --------
        >>> import vcfast as vc
        >>> from vcfast.sklearn import VaryingCoefficientRegressor
        >>> data = vc.datasets.cohort(100).data
        >>> model = VaryingCoefficientRegressor("t")
        >>> model.fit(data[["t", "x1"]], data["y"], groups=data["id"]).result_.n_subjects
        100
        """
        if (groups is None) == (self.subject is None):
            raise InputError("Name X's column of subjects with subject=, or pass groups, not both.")
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        columns = {name: values.copy() for name, values in self._columns(X, reset=True).items()}
        time, subject = (_name(role, list(columns)) for role in (self.time, self.subject))
        if time == subject:
            raise InputError(f"time and subject both name the column {time!r}. Name two columns.")
        others = [name for name in columns if name not in {time, subject}]
        right = self.formula or " + ".join(map(spelled, others))
        response = "y"
        while response in columns:
            response += "_"
        self.result_ = fit(
            f"{response} ~ {right.strip().removeprefix('~') or 1}",
            {**columns, response: _by_position(y)},
            subject=subject or _by_position(groups), time=time, method=self.method,
            weights=self.weights, sample_weight=_by_position(sample_weight), family=self.family,
            correlation=self.correlation, missing="raise", threads=self.threads,
        )  # fmt: skip
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the mean response of new rows.

        Parameters
        ----------
        X : table or array_like, shape (n_rows, n_columns)
            The same columns as in the fit, in the same order.

        Returns
        -------
        ndarray, shape (n_rows,)
            The predicted means. Beyond the fitted times, each curve continues along its tangent.

        Examples
        --------
        >>> import vcfast as vc
        >>> from vcfast.sklearn import VaryingCoefficientRegressor
        >>> data = vc.datasets.cohort(100).data
        >>> X = data[["id", "t", "x1"]]
        >>> VaryingCoefficientRegressor("t", "id").fit(X, data["y"]).predict(X[:3]).round(1)
        array([0.1, 0.5, 0.3])
        """
        check_is_fitted(self)
        means = self.result_.predict(self._columns(X, reset=False), extrapolate=True)
        return means.to_numpy(copy=True)  # pandas would lend an array that is read-only

    def _columns(self, X: Any, reset: bool) -> dict[str, Any]:
        """X's columns in order, under the names that the fit knows them by."""
        labels = column_labels(X)
        if labels is None:
            if isinstance(X, list | tuple):
                X = np.array(X, object)  # or one column of text would make text of them all
            X = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        else:  # as one array, a table would lose its columns' types
            validate_data(self, X, reset=reset, skip_check_array=True)
        texts = [label for label in labels or () if isinstance(label, str)]
        is_named = bool(labels) and len(texts) == len(labels or ())
        if reset:
            self._names = texts if is_named else None
        table = matrix_table(X, self._names, self._names if is_named else None)[0]
        return {str(name): table.column(name).array for name in table.names}


def _name(column: Any, names: list[str]) -> str | None:
    if is_integer(column) and -len(names) <= column < len(names):
        return names[column]
    return None if column is None else choose("column", column, names)


def _by_position(values: Any) -> Any:
    """A copy without an index."""
    if values is None:
        return None
    is_sequence = isinstance(values, list | tuple)  # NumPy would make "nan" of a NaN among text
    if (is_sequence and holds_tuples(values)) or (
        (is_sequence or hasattr(values, "dtype")) and np.ndim(values) == 1
    ):
        return Table({}).conform(values, "values").array.copy()
    array = np.array(values)
    return array[:, 0] if array.shape[1:] == (1,) else array
