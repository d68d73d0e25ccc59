"""Subjects that alone determine part of a fit, such as the only one in a factor's level.

Such a subject cannot be left out, so that part has no jackknife standard error. The rest has.
"""

from typing import NamedTuple

import numpy as np

from vcfast._estimators.contract import Estimand
from vcfast._support.errors import listed
from vcfast._support.types import Floats, Mask


class LoneSubjects(NamedTuple):
    subjects: tuple[object, ...]
    terms: list[int]  # that rest on them
    directions: Floats  # [coefficient][direction] in which the fit is free without one of them

    def document(self) -> dict[str, object]:
        """What a file holds of them, which is not who they are."""
        return {"terms": self.terms, "directions": self.directions}


def terms_rest_on(directions: Floats, estimand: Estimand) -> Mask:
    """Which points of an estimand change along directions that are given as [term][direction]."""
    return rests_on(directions, estimand.by_point().T)


def rests_on(directions: Floats, functionals: Floats) -> Mask:
    """Which of some [coefficient][functional] change along the directions."""
    changes, bounds = directions.T @ functionals, np.abs(directions.T) @ np.abs(functionals)
    return (np.abs(changes) > 1e-4 * bounds).any(axis=0)


def lone_message(names: list[str], subjects: tuple[object, ...], unit: str) -> str:
    """Without the `subjects`, as a saved fit has it, the message names none."""
    who = unit.capitalize() if len(subjects) == 1 else f"Each of the {unit}s"
    return (
        f"{f'{who} {listed(subjects)}' if subjects else f'Some {unit}'} alone determines part of "
        f"{listed(names)}, which therefore has no jackknife standard error, limits or test. "
        "Merge a rare level with another, remove the term, or use fewer knots."
    )
