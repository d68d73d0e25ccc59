"""The tables that `vcfast fit` writes."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.batch import Batch
from vcfast._inference.hypotheses import NothingToTest
from vcfast._result.contrast import Contrast
from vcfast._result.curves import Curves
from vcfast._result.fit import Fit
from vcfast._result.means import Means
from vcfast._result.over_time import SummarisedCurves
from vcfast._support.errors import IdentificationError, is_real
from vcfast._variance.score_test import NULLS

TEST_COLUMNS = ["statistic", "df", "df_denominator", "pvalue"]


class Settings(NamedTuple):
    times: Any
    level: float
    se: str | None
    summarised: list[Any] | None  # a range of times, which is empty for all of it


class Compared(NamedTuple):
    means: Means
    reference: Any

    @property
    def others(self) -> list[Any]:
        """A level that rests on one subject has had its warning, and cannot be compared."""
        return self.means._comparable_with(self.reference)

    def comparisons(self) -> dict[str, list[Contrast]]:
        """Ratios are for the responses that are positive by nature."""
        means = self.means
        found = {"difference": [means.difference(one, self.reference) for one in self.others]}
        if not means._meaning.is_coefficient:
            found["ratio"] = [means.ratio(one, self.reference) for one in self.others]
        return {kind: curves for kind, curves in found.items() if curves}


def tables_of(fit: Fit, compared: Compared | None, settings: Settings) -> dict[str, pd.DataFrame]:
    times, level, se, summarised = settings
    times = fit._drawn_times() if times is None else times
    tables = {"curves.csv": _curves(fit, times, level, se)}
    if fit.smooths:
        smooths = pd.concat(_curves(fit.smooth(name), None, level, se) for name in fit.smooths)
        tables["smooths.csv"] = smooths.rename(columns={"time": "value"})
    if len(constants := fit.constants(se, level=level)):
        tables["constants.csv"] = constants.reset_index()
    tables["tests.csv"] = _tests(fit)
    groups: list[tuple[str, SummarisedCurves]] = [("coefficient", fit)] * bool(fit.terms)
    if compared:
        tables["means.csv"] = _curves(compared.means, times, level, se)
        groups.append(("mean", compared.means))
        for kind, curves in compared.comparisons().items():
            tables[f"{kind}s.csv"] = pd.concat(_curves(one, times, level, se) for one in curves)
            groups += [(kind, one) for one in curves]
        if compared.others:
            tables["mean-tests.csv"] = _mean_tests(compared)
    if groups and (compared or summarised is not None):
        tables |= _summaries(groups, settings)
    return tables


def forecasts(fit: Fit, new: pd.DataFrame, subject: str, level: float) -> pd.DataFrame:
    """The rows' own cells are written as they were read, so that they still match the caller's."""
    ids = _like(new[subject], fit._cohort.reduce(_first_subject, lambda first, _: first))
    return pd.concat([new, fit.forecast(new.assign(**{subject: ids}), level=level)], axis=1)


def _first_subject(batch: Batch) -> object:
    return batch.by_subject.subjects[0]


def _like(ids: pd.Series, example: object) -> pd.Series:
    """Two files of different formats may hold the same ids as numbers and as text."""
    labels = ids.astype(object)
    if isinstance(example, str):
        return labels.map(lambda x: f"{x:.17g}" if isinstance(x, float | int) else x, "ignore")
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers.astype(object).where(numbers.notna(), labels) if is_real(example) else ids


def _curves(curves: Curves, times: Any, level: float, se: str | None) -> pd.DataFrame:
    kind, se = curves._inference.conventions.preferred_band(se)
    table, band = curves.interval(times, level, se), curves.band(times, level, kind, se)
    table.insert(3, "se", curves.se(times, se).to_numpy().T.ravel())
    return table.assign(band_lower=band["lower"], band_upper=band["upper"])


def _tests(fit: Fit) -> pd.DataFrame:
    terms, rows = fit._cohort.terms, []
    for name in terms.testable:
        found = terms.find(name)
        if name not in terms.names and len(found) == 1:
            continue  # a factor of two levels, which its one curve stands for
        for null in NULLS[:1] if terms.constant[found[0]] else NULLS:
            try:
                result = vars(fit.test(name, null))
            except (IdentificationError, NothingToTest):
                result = {}
            rows.append({"term": name, **result, "null": null})
    return pd.DataFrame(rows, columns=["term", "null", *TEST_COLUMNS])


def _mean_tests(compared: Compared) -> pd.DataFrame:
    differences, rows = compared.comparisons()["difference"], []
    tested: dict[str, Means | Contrast] = {one._names[0]: one for one in differences}
    if len(differences) == len(compared.means.levels) - 1 > 1:
        tested = {"all levels": compared.means, **tested}
    for name, curves in tested.items():
        for null in NULLS[:2]:
            result = {}
            with suppress(IdentificationError, NothingToTest):
                result = vars(curves.test(null=null))
            rows.append({"term": name, **result, "null": null})
    return pd.DataFrame(rows, columns=["term", "null", *TEST_COLUMNS])


def _summaries(
    groups: list[tuple[str, SummarisedCurves]], settings: Settings
) -> dict[str, pd.DataFrame]:
    _, level, se, ends = settings
    found: dict[str, list[pd.DataFrame]] = {"summaries.csv": [], "periods.csv": [], "peaks.csv": []}

    def add(file: str, kind: str, table: pd.DataFrame) -> None:
        table.insert(0, "curve", kind)
        found[file].append(table)

    for kind, curves in groups:
        a, b = ends or (None, None)
        start, end = curves._cohort.timescale.decode(span := np.array(curves._range(a, b)))
        # A term that rests on one subject has had its warning, and has no limits to give.
        with suppress(IdentificationError):
            returns = (period := curves._cohort.period) and not np.ptp(span) % period
            for name in ("average", "area") if returns else ("average", "area", "change"):
                table = _as_frame(getattr(curves, name)(a, b, level=level, se=se))
                labels = pd.DataFrame({"summary": name, "start": start, "end": end}, table.index)
                add("summaries.csv", kind, pd.concat([labels, table], axis=1).reset_index())
            add("peaks.csv", kind, _as_frame(curves.peak(level=level, se=se)).reset_index())
            if kind != "mean":
                periods = curves.periods(level, se=se)
                if "term" not in periods:
                    periods.insert(0, "term", curves._names[0])
                add("periods.csv", kind, periods)
    return {file: pd.concat(parts, ignore_index=True) for file, parts in found.items() if parts}


def _as_frame(summary: pd.Series | pd.DataFrame) -> pd.DataFrame:
    if isinstance(summary, pd.DataFrame):
        return summary
    return summary.to_frame().T.infer_objects().rename_axis("term")
