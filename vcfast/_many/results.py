"""What is kept of each outcome's fit. None of it grows with the rows."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from vcfast._core import Column
from vcfast._data.cohort import Cohort
from vcfast._data.store import Absent
from vcfast._estimators.contract import GRID_POINTS
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.system import SplineSystem
from vcfast._inference.hypotheses import NothingToTest
from vcfast._many.passes import solve
from vcfast._result.fit import Fit
from vcfast._result.query import ask
from vcfast._support.errors import IdentificationError
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS


class Results(NamedTuple):
    """Of some outcomes that share a design."""

    outcomes: list[Hashable]
    cohort: Cohort  # without its rows
    design: SplineDesign
    coefficients: Floats  # [coefficient][outcome], in the cohort's standardised units
    shifts: Floats  # of each outcome, beyond those units
    # By null and by what is tested. Outcomes that were fitted together are tested when asked.
    pvalues: dict[str, dict[str, Floats]]

    @classmethod
    def of_fit(cls, outcome: Hashable, fit: Fit) -> Self:
        estimate, cohort = fit._fitted.estimate, fit._cohort
        assert isinstance(estimate, SplineEstimate)
        pvalues: dict[str, dict[str, Floats]] = {null: {} for null in NULLS}
        for name, null in itertools.product(cohort.terms.testable, NULLS):
            pvalues[null][name] = np.array([_pvalue(fit, name, null)])
        system = estimate.system
        coefficients = system.coefficients[:, None]
        return cls([outcome], _rowless(cohort), system.design, coefficients, np.zeros(1), pvalues)

    @classmethod
    def of_block(cls, system: SplineSystem, responses: Mapping[Hashable, Column]) -> Self:
        """`system` is the fit of any response with the smoothing that all are to have."""
        coefficients = system.design.coefficients(solve(system, list(responses.values()))[0])
        return cls.of_coefficients(system.cohort, system.design, responses, coefficients)

    @classmethod
    def of_coefficients(
        cls,
        cohort: Cohort,
        design: SplineDesign,
        responses: Mapping[Hashable, Column],
        coefficients: Floats,
    ) -> Self:
        """They are in the units of each response's column."""
        shifts, scales = np.transpose([column[1:] for column in responses.values()])
        coefficients = coefficients * (cohort.units.response_scale / scales)
        pvalues: dict[str, dict[str, Floats]] = {null: {} for null in NULLS}
        return cls(list(responses), _rowless(cohort), design, coefficients, shifts, pvalues)

    def untested(self, null: str, wanted: list[str]) -> list[str]:
        """Of the `wanted` terms, or else of the default ones."""
        known = self.cohort.terms.testable
        return [
            t for t in wanted or self.default_terms if t in known and t not in self.pvalues[null]
        ]

    @property
    def default_terms(self) -> list[str]:
        terms = self.cohort.terms
        return [terms.names[term] for term in terms.curves or terms.constants]

    def curves(self, t: Any, derivative: int, extrapolate: bool) -> pd.DataFrame:
        terms = self.cohort.terms
        weights = np.eye(len(terms.names))[terms.curves]
        query = ask(self.cohort, weights, t, derivative, extrapolate)
        shape = len(self.outcomes), len(weights), len(query.labels)
        values = np.full(shape, np.nan)
        found = self.design.values(query.estimand, self.coefficients).T
        values[..., query.answerable] = found.reshape(*shape[:2], len(query.estimand.times))
        shifts = np.outer(self.shifts, weights @ self.cohort.units.intercept) * (derivative == 0)
        outcome, term, time = np.indices(shape).reshape(3, -1)
        columns = {
            "outcome": pd.Index(self.outcomes, tupleize_cols=False)[outcome],
            "term": pd.Index([terms.names[index] for index in terms.curves])[term],
            "time": query.labels[time],
            "estimate": (values + (query.offsets + shifts)[..., None]).ravel(),
        }
        return pd.DataFrame(columns)


def curves_of(results: list[Results], outcomes: list[Hashable], term: str, t: Any) -> pd.DataFrame:
    """One curve of some outcomes, with a column a time. It is NaN beyond an outcome's own times."""
    wanted, scale = set(outcomes), results[0].cohort.timescale
    parts = [part for part in results if wanted.intersection(part.outcomes)]
    ranges = [part.cohort.shown_range or part.cohort.time_range for part in parts or results]
    if t is None:
        t = scale.decode(np.linspace(np.min(ranges), np.max(ranges), GRID_POINTS))
    labels = ask(
        results[0].cohort, np.zeros((0, len(results[0].cohort.terms.names))), t, 0, True
    ).labels
    labels = labels.unique().sort_values()
    curves: dict[Hashable, Floats] = {}
    for part in parts:
        frame = part.curves(labels, 0, extrapolate=True)
        values = frame.loc[frame["term"] == term, "estimate"].to_numpy().reshape(-1, len(labels))
        ends = part.cohort.timescale.decode(np.array(part.cohort.time_range))
        is_inside = (labels >= ends[0]) & (labels <= ends[1]) | bool(part.cohort.period)
        curves |= dict(zip(part.outcomes, np.where(is_inside, values, np.nan), strict=True))
    rows = np.reshape([curves[name] for name in outcomes], (len(outcomes), len(labels)))
    return pd.DataFrame(rows, pd.Index(outcomes, tupleize_cols=False), labels)


def _rowless(cohort: Cohort) -> Cohort:
    return replace(cohort, store=Absent("this summary of a fit"), origin=None)


def _pvalue(fit: Fit, term: str, null: str) -> float:
    try:
        return fit.test(term, null).pvalue
    except (IdentificationError, NothingToTest):
        return np.nan
