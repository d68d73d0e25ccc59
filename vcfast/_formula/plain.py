"""Formulas that only add up columns. These are read in place, without formulaic."""

import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._formula.column_types import NUMBERS, ColumnType
from vcfast._formula.tally import Moments, Tally
from vcfast._formula.terms import (
    ModelColumns,
    Terms,
    Variables,
    both_curve_and_constant,
    check_term_count,
    one_level,
    unknown_levels,
)
from vcfast._support.errors import InputError
from vcfast._support.types import Floats


class PlainTerm(NamedTuple):
    name: str
    variable: str | None  # None for the intercept
    constant: bool = False
    center: float | None = None  # the mean to subtract; NaN until it is known
    levels: tuple[Any, ...] = ()  # of a factor, which has a column for each but the first

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[T.{level}]" for level in self.levels[1:]] or [self.name]


@dataclass(frozen=True)
class PlainEncoder:
    terms: tuple[PlainTerm, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(t.variable for t in self.terms if t.variable is not None))

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        return {term.name: term.levels for term in self.terms if term.levels}

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        return [column for term in self.terms for column in _columns(term, variables)]


@dataclass(frozen=True)
class PlainFormula:
    response: str
    encoder: PlainEncoder

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.response, *self.encoder.variables)))

    @property
    def learns(self) -> bool:
        return any(term.center is not None for term in self.encoder.terms)

    @property
    def possible_factors(self) -> set[str]:
        return {t.variable for t in self.encoder.terms if t.variable and t.center is None}

    @property
    def has_intercept(self) -> bool:
        return any(term.variable is None for term in self.encoder.terms)

    def tally(self, variables: Variables, n_rows: int) -> Tally:
        centred = (t for t in self.encoder.terms if t.variable and t.center is not None)
        return Tally({t.name: Moments.of(_numbers(variables, str(t.variable))) for t in centred})

    def settled(self, tally: Tally) -> "PlainFormula":
        terms = tuple(
            term if term.center is None else term._replace(center=tally.moments[term.name].mean)
            for term in self.encoder.terms
        )
        return replace(self, encoder=PlainEncoder(terms))

    def evaluate(self, variables: Variables, n_rows: int) -> ModelColumns:
        response = variables[self.response]
        encoder = PlainEncoder(tuple(_fitted(term, variables) for term in self.encoder.terms))
        owners = [term for term in encoder.terms for _ in term.names]
        terms = Terms(
            tuple(name for term in encoder.terms for name in term.names),
            tuple(term.name for term in owners),
            tuple(term.constant for term in owners),
            (False,) * len(owners),
        )
        covariates = encoder.encode(variables, n_rows)
        return ModelColumns(self.response, response, terms, covariates, encoder)


def parse_plain(text: str) -> PlainFormula | None:
    """Parse sums of ``x``, ``center(x)`` and ``const()`` of either. None for any other formula."""
    response, _, right = (side.strip() for side in text.partition("~"))
    if not _is_name(response):
        return None
    parts = [part.strip() for part in right.split("+")]
    terms = {"Intercept": PlainTerm("Intercept", None)}
    if parts[0] == "0" and "1" not in parts:
        terms, parts = {}, parts[1:]
    for part in parts:
        name = _argument("const", part) or part
        variable = _argument("center", name) or name
        if part == "1":
            continue
        if not _is_name(variable) or variable == "Intercept":
            return None
        term = PlainTerm(variable, variable, constant=name != part)
        if variable != name:
            term = term._replace(name=f"center({variable})", center=np.nan)
        if terms.setdefault(term.name, term).constant != term.constant:
            raise both_curve_and_constant(term.name)
    return PlainFormula(response, PlainEncoder(tuple(terms.values())))


def _is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _argument(function: str, text: str) -> str | None:
    match = re.fullmatch(rf"{function}\((.*)\)", text)
    return match[1].strip() if match else None


def _fitted(term: PlainTerm, variables: Variables) -> PlainTerm:
    """The term with its mean or its levels."""
    if term.variable is None:
        return term
    if term.center is not None and np.isnan(term.center):
        return term._replace(center=float(_numbers(variables, term.variable).mean()))
    values = variables[term.variable]
    if isinstance(values, np.ndarray):
        return term
    if len(values.categories) < 2:
        raise one_level(term.name)
    check_term_count(len(values.categories) - 1, f" from the levels of '{term.name}'")
    return term._replace(levels=tuple(values.categories.tolist()))


def _columns(term: PlainTerm, variables: Variables) -> Iterator[Floats | None]:
    if term.variable is None:
        yield None
    elif not term.levels:
        values = np.asarray(NUMBERS.conformed(term.variable, variables[term.variable]))
        yield values if term.center is None else values - term.center
    else:
        fitted = ColumnType.of_levels(term.levels)
        factor = pd.Categorical(fitted.conformed(term.variable, variables[term.variable]))
        positions = pd.Index(term.levels, dtype=object).get_indexer(factor.categories)
        if (positions < 0).any():
            raise unknown_levels(term.name, factor.categories[positions < 0], term.levels)
        for position in range(1, len(term.levels)):
            codes = np.flatnonzero(positions == position)
            yield (factor.codes == (int(codes[0]) if len(codes) else -2)).astype(np.float64)


def _numbers(variables: Variables, name: str) -> Floats:
    values = variables[name]
    if not isinstance(values, np.ndarray):
        raise InputError(f"Column {name!r} must hold numbers, but holds {values[0]!r}.")
    return values
