"""The whole design of a small study, with which the core scans the penalties by updates."""

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.system import MOST_DENSE
from vcfast._support.types import Floats, Indices

# With fewer terms a scan takes too few scores to repay this.
LEAST_TERMS = 5
# From this many subjects on, the search scans an expansion of the score instead.
MOST_SUBJECTS = 100
MOST_VALUES = 2**20
MOST_VISITS = 64


def held_rows(cohort: Cohort, design: SplineDesign) -> tuple[Indices, Floats, Floats] | None:
    """As search.h describes them, or None where they would not serve."""
    is_small = design.size <= min(MOST_DENSE, MOST_VALUES / cohort.n_rows)
    pays = len(design.bases) >= LEAST_TERMS and cohort.n_subjects < MOST_SUBJECTS
    if not (is_small and pays and cohort.in_memory and cohort.banded):
        return None
    batch, rows = cohort.batch, cohort.rows
    if batch.visits.max() > MOST_VISITS:
        return None
    weights = batch.values(rows.weight)
    if rows.divide_by_visits:
        weights = weights / np.repeat(batch.visits, batch.visits)
    *covariates, response = (np.sqrt(weights) * batch.values(own) for own in rows.columns)
    functions = {basis: basis.matrix(batch.times).T for basis in dict.fromkeys(design.bases)}
    matrix = np.vstack(
        [x * functions[basis] for x, basis in zip(covariates, design.bases, strict=True)]
    )
    padded = np.pad(
        np.vstack([design.to_unknowns(matrix), response]), ((0, 0), (0, -len(response) % 8))
    )
    return rows.starts, padded[:-1], padded[-1]
