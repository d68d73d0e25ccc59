"""Covariates that do not change within a subject."""

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Floats


def baseline_covariates(cohort: Cohort, needed_by: str, remedy: str) -> Floats:
    """Each subject's standardised covariates, as [subject][term]."""
    batch, columns = cohort.batch, []
    if cohort.clustering:
        raise InputError(f"cluster= is not supported with {needed_by}. {remedy}")
    firsts = batch.rows.starts[:-1]
    for name, column in zip(cohort.terms.names, batch.rows.columns, strict=False):
        x = batch.values(column)
        varies = np.minimum.reduceat(x, firsts) < np.maximum.reduceat(x, firsts)
        if varies.any():
            raise InputError(
                f"{name!r} changes within subject {listed(batch.subjects[varies], 3)}, but "
                f"{needed_by} needs covariates that do not. {remedy}"
            )
        columns.append(x[firsts])
    return np.column_stack(columns)
