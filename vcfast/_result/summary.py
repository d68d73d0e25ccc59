"""The report of a fit, as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Protocol

import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import CROSS_VALIDATION, Estimate, Fitted, Search
from vcfast._families.base import Family
from vcfast._formula.terms import Terms
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest, NothingToTest
from vcfast._result.text_table import TextTable
from vcfast._support.errors import IdentificationError
from vcfast._variance.score_test import NULLS

WIDTH = 88

_Tables = Mapping[str, TextTable | pd.DataFrame]  # of text, by caption
_Parts = tuple[str, dict[str, str], _Tables, list[str]]


class Summary(str):
    """The report of a fit: a string that is displayed as HTML tables in a notebook.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
    >>> "200 subjects" in fit.summary()
    True
    """

    _parts: _Parts

    @classmethod
    def _of(cls, title: str, facts: dict[str, str], tables: _Tables, notes: list[str]) -> "Summary":
        summary = cls(_as_text(title, facts, tables, notes))
        summary._parts = title, facts, tables, notes
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return _as_html(*self._parts)


class _Reported(Protocol):
    def _constants(self, se: ErrorKind) -> pd.DataFrame: ...
    def test(self, term: str, null: str) -> HypothesisTest: ...


def describe_data(cohort: Cohort, family: Family, correlation: str | None = None) -> dict[str, str]:
    dropped = f" ({cohort.n_dropped:,} more dropped for missing values)" if cohort.n_dropped else ""
    subjects, scale = cohort.by_subject, cohort.timescale
    times = f"{scale.name} from {scale.describe(*(cohort.clock_range or cohort.time_range))}"
    if scale.period:
        times += f", cyclic with a period of {scale.period:g}{' days' * (scale.kind != 'numbers')}"
    design = []
    if cohort.clustering:
        design.append(f"{cohort.n_subjects:,} clusters ({cohort.clustering.name})")
    if cohort.strata:
        design.append(f"{len(cohort.strata.sampled):,} strata ({cohort.strata.name})")
    if cohort.domain:
        design.append(f"only the rows of the domain ({cohort.domain})")
    return {
        "Family": family._describe(),
        **({"Correlation": correlation} if correlation else {}),
        "Data": f"{cohort.n_rows:,} rows of {subjects.n_subjects:,} subjects{dropped}",
        **({"Design": ", ".join(design)} if design else {}),
        "Time": times,
        "Weights": f"equal for each {'subject' if subjects.divide_by_visits else 'row'}"
        + (", times sample_weight" if subjects.weighted else ""),
    }


def describe_units(cohort: Cohort) -> str:
    return f"{cohort.unit}s{' within strata' if cohort.strata else ''}"


def describe_smoothing(search: Search | None, unit: str) -> str:
    if search is None or search.criterion != CROSS_VALIDATION:
        return f"chosen by {search.criterion}" if search else "as given"
    how = f"{search.folds}-fold {unit}" if search.folds else f"leave-{unit}-out"
    return f"chosen by {how} {search.criterion}"


def report(
    fit: _Reported,
    terms: Terms,
    fitted: Fitted[Estimate],
    facts: dict[str, str],
    errors: str,
    notes: list[str],
    with_tests: bool,
    components: pd.DataFrame | None = None,
) -> Summary:
    tables = {}
    if terms.functions:
        rows, edf = [], fitted.estimate.edf
        for index in terms.functions:
            name = terms.names[index]
            settings = (by_term.get(name, math.nan) for by_term in fitted.settings.values())
            rows.append([name, *map(number_text, settings), f"{edf[index]:.1f}"])
        title, curves = "Curves", TextTable([*fitted.settings, "edf"], rows)
        if with_tests:
            title += ", with p-values for being zero, constant or linear"
            curves = _with_tests(curves, fit, terms, notes)
        tables[title] = curves
    if terms.constants:
        constants = fit._constants(errors).rename(columns={"pvalue": "p"})
        tables["Constants, with 95% intervals"] = _formatted(constants)
    if components is not None:
        tables["Variance components"] = _formatted(components)

    return Summary._of(fitted.title, facts, tables, notes)


def _formatted(frame: pd.DataFrame) -> TextTable:
    formats = [pvalue_text if column == "p" else number_text for column in frame.columns]
    rows = [
        [str(name), *(text(value) for text, value in zip(formats, values, strict=True))]
        for name, values in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return TextTable(list(frame.columns), rows)


def _with_tests(curves: TextTable, fit: _Reported, terms: Terms, notes: list[str]) -> TextTable:
    """Add each curve's tests, and a row of joint tests for each factor with several curves."""
    sources = [terms.sources[index] for index in terms.functions]
    tested, blank = [(row[0], row) for row in curves.rows], [""] * len(curves.columns)
    for source in dict.fromkeys(sources):
        if sources.count(source) > 1:
            tested.append((source, [f"{source} (jointly)", *blank]))
    rows = [  # a term's tests share their work, so they are made together
        [*row, *(pvalue_text(_pvalue(fit, term, null, notes)) for null in NULLS)]
        for term, row in tested
    ]
    return TextTable([*curves.columns, *(f"p({null})" for null in NULLS)], rows)


def _pvalue(fit: _Reported, term: str, null: str, notes: list[str]) -> float:
    try:
        return fit.test(term, null).pvalue
    except (IdentificationError, NothingToTest) as error:
        if isinstance(error, IdentificationError) and str(error) not in notes:
            notes.append(str(error))
        return math.nan


def number_text(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.4g}"


def pvalue_text(value: float) -> str:
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _as_text(title: str, facts: dict[str, str], tables: _Tables, notes: list[str]) -> str:
    blocks = ["\n".join([title, *(f"{name + ':':<13}{fact}" for name, fact in facts.items())])]
    blocks += [f"{caption}\n{TextTable.of(table).as_text()}" for caption, table in tables.items()]
    blocks += [textwrap.fill(f"Note: {note}", WIDTH) for note in notes]
    return "\n\n".join(blocks)


def _as_html(title: str, facts: dict[str, str], tables: _Tables, notes: list[str]) -> str:
    lines = "<br>".join(f"<b>{name}:</b> {html.escape(fact)}" for name, fact in facts.items())
    blocks = [f"<h4>{html.escape(title)}</h4><p>{lines}</p>"]
    blocks += [
        f"<p><b>{caption}</b></p>{TextTable.of(table).as_html()}"
        for caption, table in tables.items()
    ]
    blocks += [f"<p>Note: {html.escape(note)}</p>" for note in notes]
    # These classes stop a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'
