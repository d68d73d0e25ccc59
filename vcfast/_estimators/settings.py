"""Checking a method's settings, and the scales on which estimators report their losses."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._formula.terms import Terms
from vcfast._support.errors import IdentificationError, InputError, choose, is_integer

DEFAULT_FOLDS = 10
EXACT_CV_MOST_ROWS = 20_000
EXACT_CV_ANY_ROWS_SUBJECTS = 50

_Setting = TypeVar("_Setting")


def check_per_term(setting: Any, check: Callable[[Any], _Setting]) -> Any:
    """Check and copy a setting that is one value or a dict keyed by term."""
    if isinstance(setting, Mapping):
        return {term: check(value) for term, value in setting.items()}
    return check(setting)


def per_curve(name: str, setting: Any, default: Any, terms: Terms) -> dict[int, Any]:
    """The setting of each curve and smooth. A factor's name stands for all its levels."""
    if not isinstance(setting, Mapping):
        return dict.fromkeys(terms.functions, setting)
    values = dict.fromkeys(terms.functions, default)
    for key in sorted(setting, key=lambda key: key in terms.names):  # a level overrides its factor
        for index in terms.find(key):
            if terms.constant[index]:
                raise InputError(f"{key!r} is a constant, so it takes no {name}.")
            values[index] = setting[key]
    return values


def by_name(values: Mapping[int, _Setting], terms: Terms) -> dict[str, _Setting]:
    return {terms.names[index]: value for index, value in values.items()}


def check_cv(cv: Any) -> None:
    if isinstance(cv, str):
        choose("cv", cv, ("auto", "subject"))
    elif not (is_integer(cv) and cv >= 2):
        raise InputError(f"cv must be 'auto', 'subject' or two or more folds, not {cv!r}.")


def resolve_folds(cv: str | int, cohort: Cohort) -> int | None:
    """The number of folds, or None for leaving out one subject at a time."""
    if isinstance(cv, str):
        small = (
            cohort.n_rows <= EXACT_CV_MOST_ROWS or cohort.n_subjects <= EXACT_CV_ANY_ROWS_SUBJECTS
        )
        if small and cv == "auto" and cohort.clustering and cohort.n_rows > EXACT_CV_MOST_ROWS:
            return cohort.n_subjects  # a fold each is exact too, and reads the rows only once
        return None if small or cv == "subject" else DEFAULT_FOLDS
    if cv > cohort.n_subjects:
        raise InputError(f"{cv} folds exceed the {cohort.n_subjects} {cohort.unit}s. Use fewer.")
    return int(cv)


def caller_score(loss: Any, cohort: Cohort) -> Any:
    """A standardised weighted sum of squares as a weighted mean in the caller's units."""
    return np.divide(loss + cohort.loss_shift, cohort.total_weight * cohort.units.response_scale**2)


def dispersion(loss: float, edf: float, cohort: Cohort) -> float:
    if cohort.n_rows - edf < 0.5:
        raise IdentificationError("The fit leaves no residual variation. Smooth it more.")
    return float(loss / (cohort.n_rows - edf))


def is_rounding(loss: Any, cohort: Cohort) -> Any:
    """Whether a weighted sum of squared residuals is, beside standardised responses."""
    return loss <= 1e-18 * cohort.total_weight
