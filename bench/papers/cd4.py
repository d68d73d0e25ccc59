"""The CD4 percentages of 283 men, which three of the papers analyse."""

import pandas as pd

import vcfast as vc
from bench.designs import DATA

FORMULA = "cd4 ~ smoke + center(age) + center(precd4)"
DPI = 80


def visits() -> pd.DataFrame:
    return pd.read_csv(DATA / "macs_cd4_percent.csv")


def fit(method: object, data: pd.DataFrame | None = None, **options: object) -> vc.Fit:
    data = visits() if data is None else data
    return vc.fit(FORMULA, data, subject="id", time="time", method=method, **options)
