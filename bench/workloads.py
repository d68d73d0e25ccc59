"""What is timed: public calls on the standard cohort, from a DataFrame, on two threads."""

from collections.abc import Callable

import pandas as pd

import vcfast as vc

FORMULA = "y ~ x1 + x2 + x3"
THREADS = 2
TEN_KNOTS = vc.RegressionSpline(knots=10)


def fit(data: pd.DataFrame, method: object = None, **options: object) -> vc.Fit:
    return vc.fit(FORMULA, data, subject="id", time="t", method=method, threads=THREADS, **options)


WORKLOADS: dict[str, Callable[[pd.DataFrame], object]] = {
    "10 knots, sandwich errors": lambda data: fit(data, TEN_KNOTS).se(kind="sandwich"),
    "10 knots, exact CV": lambda data: fit(data, TEN_KNOTS).cv_score(),
    "knots chosen by CV": lambda data: fit(data, vc.RegressionSpline()).coef(),
    "default fit and bands": lambda data: fit(data).band(),
}
