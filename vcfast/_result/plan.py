"""The options of a fit, and the steps from data to result that they decide."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.prepare import Options
from vcfast._data.response import event_note
from vcfast._data.store import Memory
from vcfast._data.timescale import check_period
from vcfast._estimators.contract import Fitted, Method
from vcfast._estimators.estimate import RowEstimate
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.gee.driver import fit_gee, fitted_family
from vcfast._estimators.gee.estimation import ESTIMATORS
from vcfast._estimators.spline.method import require_splines
from vcfast._estimators.spline.smoothing import SmoothingSpline
from vcfast._families import as_family
from vcfast._families.base import Family
from vcfast._formula.matrix import column_labels
from vcfast._formula.predictor import Predictor
from vcfast._formula.terms import Encoder
from vcfast._inference.one_fit import RowInference
from vcfast._result.fit import Fit
from vcfast._saved.document import Contents
from vcfast._support.errors import InputError, choose, warn
from vcfast._support.threads import resolve_threads

MOST_STRAYS_NAMED = 5


def default_method(correlation: str | WorkingCorrelation) -> Method:
    is_mixed = getattr(correlation, "_name", correlation) == "mixed"
    return SmoothingSpline("reml" if is_mixed else "cv")


class Plan:
    """It is checked before any data are read."""

    def __init__(
        self,
        method: Method | None,
        weights: str,
        family: str | Family,
        correlation: str | WorkingCorrelation,
        missing: str,
        threads: int | None,
        progress: bool | None,
        period: Any = None,
    ) -> None:
        if not isinstance(method, Method | None):
            raise InputError(
                f"method must be an object such as vc.RegressionSpline(), not {method!r}."
            )
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        if isinstance(correlation, WorkingCorrelation):
            name = correlation._name
        else:
            name = choose("correlation", correlation, ("independence", *ESTIMATORS))
        self._structure = None if name == "independence" else correlation
        self.method = method or default_method(correlation)
        choose("weights", weights, ("auto", "subject", "observation"))
        self.options = Options(
            family=as_family(family),
            divide_by_visits=weights == "subject"
            or (weights == "auto" and self._structure is None),
            in_time_order=name not in {"independence", "exchangeable", "surface", "mixed"},
            refuse_missing=choose("missing", missing, ("drop", "raise")) == "raise",
            threads=resolve_threads(threads),
            progress=progress,
            period=check_period(period),
        )
        if not self.options.family._is_linear:
            require_splines(self.method, f"family={self.options.family._name!r}")
        if self._structure is not None:
            require_splines(self.method, f"correlation={name!r}")

    @property
    def is_least_squares(self) -> bool:
        return self.options.family._is_linear and self._structure is None

    def estimate(
        self, cohort: Cohort
    ) -> tuple[Cohort, Fitted[RowEstimate], WorkingCorrelation | None]:
        """The fit, with the cohort that it describes."""
        notes = []
        if self.method._searches(cohort.terms) and cohort.strays:
            notes.append(_stray_note(cohort, self.method))
            if self.method._spans_strays:
                cohort = replace(cohort, shown_range=cohort.strays.usual_range)
            else:
                warn(notes[0])
                cohort = cohort.without_strays
        if self.is_least_squares:
            fitted, correlation = self.method._fit(cohort), None
        else:
            method = require_splines(self.method, "this family or correlation")
            fitted, correlation = fit_gee(method, cohort, self.options.family, self._structure)
        return cohort, replace(fitted, notes=[*notes, *fitted.notes]), correlation

    def result(
        self,
        cohort: Cohort,
        fitted: Fitted[RowEstimate],
        correlation: WorkingCorrelation | None,
        encoder: Encoder,
        roles: Mapping[str, Any],
        text: str,
        matrix: Any = None,
    ) -> Fit:
        names = {role: given if np.isscalar(given) else None for role, given in roles.items()}
        has_offset, from_matrix = roles["offset"] is not None, matrix is not None
        predictor = Predictor(
            encoder, names["time"], names["offset"], has_offset, from_matrix, column_labels(matrix),
            names["subject"], names["sample_weight"],
        )  # fmt: skip
        model = " ".join(text.split())
        if cohort.response_labels:
            note = event_note(cohort.response_name, cohort.response_labels)
            fitted = replace(fitted, notes=[note, *fitted.notes])
        family = fitted_family(fitted.estimate, self.options.family)
        inference = RowInference(cohort, fitted, family._is_linear)
        return Fit(Contents(cohort, fitted, family, correlation, predictor, model, inference))


def _stray_note(cohort: Cohort, method: Method) -> str:
    assert cohort.strays
    (start, end), visits = cohort.strays
    scale, places = cohort.timescale, []
    for time, subject, position in visits[:MOST_STRAYS_NAMED]:
        if isinstance(cohort.store, Memory):
            place = f"row {cohort.store.label_of(position)}"
        else:
            place = f"subject {str(subject)!r}"
        places.append(f"{place} ({scale.name} {scale.describe(time, time)})")
    more = f" and {len(visits) - len(places)} more" if len(visits) > len(places) else ""
    outcome = (
        "The smoothing, the tests and the default times follow the other visits, and the curves "
        "beyond those rest on next to no data."
        if method._spans_strays
        else f"{type(method).__name__} cannot span the gap, so the fit leaves these rows out."
    )
    return (
        f"Check the time of {', '.join(places)}{more}: all other visits lie from "
        f"{scale.describe(start, end)}. {outcome}"
    )
