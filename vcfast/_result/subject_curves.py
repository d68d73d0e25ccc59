"""What a Gaussian mixed model says of single subjects: forecasts, curves and their variances."""

from datetime import date
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.batch import Batch
from vcfast._estimators.estimate import with_rows
from vcfast._estimators.mixed.forecast import Forecaster, Visits
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.space import HasCoefficients
from vcfast._formula.parse import parse_formula, read_variables
from vcfast._result.predict import NewRows, role_column, with_multipliers
from vcfast._saved.document import Contents
from vcfast._support.errors import InputError, warn
from vcfast._support.types import Floats
from vcfast._tables.screen import refuse_rows
from vcfast._tables.table import Table
from vcfast._tables.values import as_numbers, subject_ids, without_categories

# Forecasts this share of the fitted range beyond its ends come with a warning.
FAR = 0.5
DRAWN_SUBJECTS, DRAWN_TIMES = 12, 60


class DrawnSubject(NamedTuple):
    label: object
    visits: pd.Series
    curve: pd.DataFrame


def has_subject_curves(contents: Contents) -> bool:
    return isinstance(contents.correlation, Mixed) and contents.family._is_linear


class SubjectCurves:
    def __init__(self, contents: Contents, purpose: str) -> None:
        if not isinstance(contents.correlation, Mixed):
            raise InputError(f"{purpose} needs a fit with correlation='mixed'.")
        if not contents.family._is_linear:
            raise InputError(
                f"{purpose} needs family='gaussian'. Under family={contents.family._name!r}, "
                "correlation='mixed' is only a working correlation, and subjects have no curves."
            )
        self._contents, self._model = contents, contents.correlation
        self._cohort = contents.cohort.by_subject
        self._noise = float(self._model.noise or 0)

    def variances(self, times: Floats) -> pd.DataFrame:
        basis, loadings = self._model._factors(self._cohort)
        shared = self._noise * np.square(basis.combine(times, loadings)).sum(axis=1)
        labels = self._cohort.timescale.decode(times)
        return pd.DataFrame({"subject": shared, "noise": self._noise}, labels)

    def components(self) -> pd.DataFrame:
        """The variance of each part of the model, with its correlation with the intercept."""
        covariance = np.array(self._model.covariance)
        own, parts = np.diag(covariance), {"intercept": (covariance[0, 0], np.nan)}
        if len(own) > 1:
            correlation = covariance[0, 1] / (np.sqrt(own[:2].prod()) or np.nan)
            level, trend = self._line_names()
            parts = {level: parts["intercept"], trend: (own[1], correlation)}
        if len(own) > 2:
            parts["bends"] = own[2:].sum(), np.nan
        table = pd.DataFrame(parts | {"noise": (self._noise, np.nan)}, ["variance", "corr"]).T
        table.insert(1, "sd", np.sqrt(table["variance"]))
        return table.iloc[:, : 2 if len(own) == 1 else 3]

    def _line_names(self) -> tuple[str, str]:
        (basis, functions), scale = self._model._spline(self._cohort), self._cohort.timescale
        start, end = basis.knots[[0, -1]]
        centres = start + (end - start) * basis.greville_fractions() - functions[:, 1]
        if np.ptp(centres) > 1e-6 * (end - start):
            return "intercept", "trend"
        unit = f"unit of {scale.name}" if scale.kind == "numbers" else "day"
        centre = round(centres[0], 2 - int(np.floor(np.log10(end - start))))
        label = scale.describe(centre, centre)
        if scale.kind == "dates" and end - start > 10:
            label = str(scale.decode(centres[:1])[0].date())
        return f"intercept at {label}", f"slope per {unit}"

    def forecast(
        self, new: Any, history: Any, level: float, noise: bool, roles: dict[str, Any]
    ) -> pd.DataFrame:
        rows, subjects = self._read(new, roles)
        kept = np.flatnonzero(rows.complete & subjects.notna().to_numpy())
        codes, labels = pd.factorize(subjects.iloc[kept])
        visits = self._visits(rows, kept, codes)
        if history is not None:
            earlier = self._history(history, roles, pd.Index(labels))
        elif self._cohort.store.has_rows:
            earlier = self._fitted_history(pd.Index(labels))
        else:
            raise InputError("A loaded fit holds no rows, so pass the earlier visits as history=.")
        self._warn_if_far(visits.joined(earlier) if history is not None else visits)
        table = np.full((len(subjects), 3), np.nan)
        table[kept] = self._limits(visits, earlier, level, noise)
        return pd.DataFrame(table, rows.table.index, ["estimate", "lower", "upper"])

    def drawn(self, level: float) -> list[DrawnSubject]:
        """Subjects from the lowest mean residual to the highest. Each curve runs between the first
        and last visits, with the covariates interpolated."""
        cohort, batch = self._cohort, self._cohort.memory("A plot of subjects").batch
        residuals = with_rows(self._contents.fitted.estimate).residuals()
        ranked = np.argsort(np.add.reduceat(residuals, batch.rows.starts[:-1]) / batch.visits)
        places = np.unique(np.linspace(0, len(ranked) - 1, DRAWN_SUBJECTS).round().astype(int))
        labels, found = batch.subjects[ranked[places]], []
        history = self._fitted_history(labels)
        for number, label in enumerate(labels):
            own = history.take(np.flatnonzero(history.subjects == number))
            own = own.take(np.argsort(own.times))
            times = np.linspace(own.times[0], own.times[-1], DRAWN_TIMES)
            between = partial(np.apply_along_axis, partial(np.interp, times, own.times), -1)
            grid = Visits(np.full(DRAWN_TIMES, number), *map(between, own[1:]))
            curve = pd.DataFrame(
                self._limits(grid, own, level, False), cohort.timescale.decode(times)
            )
            visits = pd.Series(own.responses, cohort.timescale.decode(own.times))
            found.append(DrawnSubject(label, visits, curve))
        return found

    def _limits(self, new: Visits, history: Visits, level: float, noise: bool) -> Floats:
        from scipy.special import stdtrit

        centre = self._contents.fitted.centre
        estimate = self._contents.fitted.estimate
        assert isinstance(estimate, HasCoefficients)
        assert isinstance(centre, HasCoefficients)
        # Limits about a rougher refit allow for bias, and its larger variance does the same here.
        covariance = centre.coefficient_covariance()
        space, coefficients = estimate.spline
        if not np.array_equal(centre.spline[0].offsets, space.offsets):
            covariance = estimate.coefficient_covariance()
        factors = self._model._factors(self._cohort)
        forecaster = Forecaster(space, coefficients, covariance, *factors, self._noise)
        means, variances = forecaster.moments(new, history)
        # The weights on the history are estimated too, as a regression's are, from the subjects.
        count = self._cohort.n_subjects
        inflation = 1 + 2 * len(self._model.covariance) / count
        quantile = stdtrit(count - 1, (1 + level) / 2)
        halves = quantile * np.sqrt(inflation * (variances + noise * self._noise))
        return np.column_stack([means, means - halves, means + halves])

    def _read(self, data: Any, roles: dict[str, Any]) -> tuple[NewRows, pd.Series]:
        predictor = self._contents.predictor
        rows = NewRows(predictor, self._cohort, data, roles["time"], roles["offset"])
        given = role_column(rows.table, "subject", roles["subject"], predictor.subject_column)
        refuse_rows(np.isinf(rows.times), rows.table.index, "A time is infinite", "Correct it.")
        return rows, without_categories(subject_ids(given))

    def _visits(self, rows: NewRows, kept: Any, subjects: Any, responses: Any = np.nan) -> Visits:
        units, smooths = self._cohort.units, self._cohort.terms.smooths
        encoded, times = rows.design(kept), rows.times[kept]
        times = self._cohort.timescale.phases(times) if self._cohort.period else times
        design = with_multipliers(self._cohort.terms, encoded)
        arguments = np.tile(times, (len(design), 1))
        arguments[smooths] = encoded[smooths]
        known = units.offset @ design + rows.offsets[kept]
        responses = np.broadcast_to(responses, len(times))
        return Visits(subjects, times, units.mixing.T @ design, arguments, known, responses)

    def _history(self, data: Any, roles: dict[str, Any], labels: pd.Index) -> Visits:
        rows, subjects = self._read(data, roles)
        _require_comparable(labels, pd.Index(subjects.dropna()))
        responses, codes = self._responses(rows.table), labels.get_indexer(pd.Index(subjects))
        used = rows.complete & (codes >= 0) & ~np.isnan(responses)
        infinite = np.asarray(used & np.isinf(responses))
        refuse_rows(infinite, rows.table.index, "The history's response is infinite", "Correct it.")
        kept = np.flatnonzero(used)
        return self._visits(rows, kept, codes[kept], responses[kept])

    def _responses(self, table: Table) -> Floats:
        """From a column named as the response is, or else from its expression."""
        name = self._cohort.response_name
        if name in table.names or name.isidentifier():
            return as_numbers(table.column(name))
        from vcfast._formula.expressions import is_row_by_row  # formulaic is slow to import

        if not is_row_by_row(name, set(map(str, table.names))):
            raise InputError(
                f"The response {name!r} cannot be worked out row by row from this history. Add it "
                "as a column of that name."
            )
        formula = parse_formula(f"{name} ~ 1", table)
        variables = read_variables(formula.variables, table)
        return np.asarray(formula.evaluate(variables, len(table.index)).response, np.float64)

    def _fitted_history(self, labels: pd.Index) -> Visits:
        self._cohort.verify()
        find = partial(_fitted_visits, labels, self._cohort.units.response_scale)
        return self._cohort.reduce(find, Visits.joined)

    def _warn_if_far(self, visits: Visits) -> None:
        cohort = self._cohort
        smooths = [(cohort.along(term), visits.arguments[term]) for term in cohort.terms.smooths]
        for axis, values in [(cohort, visits.times), *smooths]:
            start, end = axis.time_range
            if count := int((np.abs(values - values.clip(start, end)) > FAR * (end - start)).sum()):
                warn(
                    f"{count:,} values of {axis.timescale.name!r} lie far outside the fitted "
                    f"range, {axis.timescale.describe(start, end)}. The curves continue there as "
                    "straight lines, and the limits do not allow for bends."
                )


def _fitted_visits(labels: pd.Index, response_scale: float, batch: Batch) -> Visits:
    _require_comparable(labels, batch.subjects)
    codes = np.repeat(labels.get_indexer(batch.subjects), batch.visits)
    kept, rows = np.flatnonzero(codes >= 0), batch.rows
    times, observed = batch.times[kept], batch.observed[kept]
    *multipliers, response = (
        batch.values(column)[kept] / response_scale for column in rows.columns
    )
    arguments = np.tile(times, (len(multipliers), 1))
    for term, column in enumerate(rows.arguments):
        if column.values is not None:
            arguments[term] = batch.values(column)[kept]
    return Visits(
        codes[kept], times, np.array(multipliers), arguments, observed - response, observed
    )


def _require_comparable(wanted: pd.Index, known: pd.Index) -> None:
    """Ids of different types never match, and every subject would silently pass for a new one."""
    if len(wanted) and len(known) and _kinds(wanted).isdisjoint(_kinds(known)):
        raise InputError(
            f"The new rows have subjects such as {wanted.tolist()[0]!r}, but the history has ones "
            f"such as {known[:1].tolist()[0]!r}. Give both columns the same type."
        )


def _kinds(ids: pd.Index) -> set[type]:
    some = ids if ids.dtype == object else ids[:1]
    types = set(map(type, some.tolist()))
    return {next((k for k in (Real, str, date) if issubclass(own, k)), object) for own in types}
