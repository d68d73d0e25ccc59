"""What is timed: public calls on the standard cohort, from a DataFrame, on two threads."""

from collections.abc import Callable
from functools import partial

import pandas as pd

import vcfast as vc

FORMULA = "y ~ x1 + x2 + x3"
THREADS = 2
TEN_KNOTS = vc.RegressionSpline(knots=10)


def fit(data: pd.DataFrame, method: object = None, **options: object) -> vc.Fit:
    return vc.fit(FORMULA, data, subject="id", time="t", method=method, threads=THREADS, **options)


def local_fit_and_score(degree: int, kernel: str, data: pd.DataFrame) -> pd.DataFrame:
    result = fit(data, vc.LocalPolynomial(0.05, degree, kernel))
    return result.coef().assign(score=result.cv_score())


def exchangeable_fit(data: pd.DataFrame) -> vc.Fit:
    return fit(data, TEN_KNOTS, correlation="exchangeable")


WORKLOADS: dict[str, Callable[[pd.DataFrame], object]] = {
    "10 knots, sandwich errors": lambda data: fit(data, TEN_KNOTS).se(kind="sandwich"),
    "10 knots, exact CV": lambda data: fit(data, TEN_KNOTS).cv_score(),
    "knots chosen by CV": lambda data: fit(data, vc.RegressionSpline()).coef(),
    "default fit and bands": lambda data: fit(data).band(),
    "local linear, exact CV": partial(local_fit_and_score, 1, "epanechnikov"),
    "local linear, Gaussian, exact CV": partial(local_fit_and_score, 1, "gaussian"),
    "local constant, gaussian4, exact CV": partial(local_fit_and_score, 0, "gaussian4"),
    "local linear, bandwidth chosen": lambda data: fit(data, vc.LocalPolynomial()).coef(),
    "10 knots, exchangeable": lambda data: exchangeable_fit(data).se(kind="sandwich"),
    "mixed fit and bands": lambda data: fit(data, correlation="mixed").band(),
    "default fit and summary": lambda data: fit(data).summary(),
    "local linear, bandwidth chosen, bands": lambda data: fit(data, vc.LocalPolynomial()).band(),
}
SANDWICH, EXACT, DEFAULT, LOCAL, MIXED = (list(WORKLOADS)[index] for index in (0, 1, 3, 4, 9))
