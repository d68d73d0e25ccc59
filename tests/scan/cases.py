import numpy as np
import pandas as pd

import vcfast as vc

FIXED = vc.RegressionSpline(2)
PVALUES = ["pvalue", "pvalue_level", "pvalue_varying"]


def genotypes(n_subjects, count, frequency=0.3, seed=0):
    values = np.random.default_rng(seed).binomial(2, frequency, (n_subjects, count)).astype(np.int8)
    return pd.DataFrame(values, pd.Index(np.arange(n_subjects), name="id")).add_prefix("m")


def scan(data, markers, formula="y ~ x1 + x2", **options):
    options = {"subject": "id", "time": "t", "method": FIXED, "threads": 1} | options
    return vc.scan(formula, data, markers, **options)
