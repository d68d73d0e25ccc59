"""Finding covariates that depend on time alone, which a baseline curve already accounts for."""

from collections.abc import Iterable

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._formula.terms import Terms
from vcfast._support.types import Floats

# A covariate depends on time alone if under this share of its variance lies within narrow bins of
# time. A step in the middle of a bin leaves about a tenth of it.
LEAST_WITHIN = 0.02
# The rows that share a bin may also agree by chance, above all where one value is rare. It takes
# this many of them, each counted by the covariate's variance over its greatest squared deviation.
# For two equally common values, that leaves a chance of one in 2 to this power.
LEAST_EVIDENCE = 16


def time_only_notes(cohort: Cohort) -> dict[int, str]:
    """What to say of each such term."""
    terms, size = cohort.terms, len(cohort.terms.names)
    if not terms.curves or size == 1:
        return {}
    cohort = (cohort.origin or cohort).without_strays
    sums = cohort.column_sums.by_time
    filled = sums[sums[:, -1] > 0]
    n_sharing = cohort.n_rows - len(filled)
    if n_sharing < LEAST_EVIDENCE:
        return {}
    total, weights = cohort.products, filled[:, -1]
    squares = np.diag(total)[:size]
    overall = (squares - total[:size, -1] ** 2 / total[-1, -1]) / (cohort.n_rows - 1)
    between = (filled[:, :size] ** 2 / weights[:, None]).sum(axis=0)
    within = (squares - between) / n_sharing
    deviations = filled[:, :size] / weights[:, None] - total[:size, -1] / total[-1, -1]
    evidence = n_sharing * overall * cohort.n_rows / total[-1, -1]
    varies = overall * cohort.n_rows > 1e-9 * squares
    varies &= evidence >= LEAST_EVIDENCE * np.square(deviations).max(axis=0)
    candidates = np.flatnonzero(varies & (within < LEAST_WITHIN * overall)).tolist()
    if not (candidates and _make_a_baseline(total, terms.curves)):
        return {}
    return {
        term: (
            f"{terms.names[term]!r} depends on {cohort.timescale.name!r} alone, so its effect "
            "cannot be told from the baseline curve. Remove it: every curve already changes with "
            "time."
        )
        for term in candidates
    }


def untestable(time_only: Iterable[int], terms: Terms, searched: bool) -> list[int]:
    """A constant can still be told from a baseline whose smoothing the caller fixed."""
    return [term for term in time_only if searched or not terms.constant[term]]


def _make_a_baseline(products: Floats, curves: list[int]) -> bool:
    """Whether some sum of the curves' covariates is one: an intercept, or all a factor's levels."""
    gram, sums = products[np.ix_(curves, curves)], products[curves, -1]
    return bool(sums @ np.linalg.lstsq(gram, sums)[0] > (1 - 1e-9) * products[-1, -1])
