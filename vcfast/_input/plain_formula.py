"""Formulas that only add up numeric columns. These are read in place, without formulaic."""

import keyword
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vcfast._errors import InputError
from vcfast._input.terms import ModelColumns, Terms, Variables, both_curve_and_constant
from vcfast._types import Floats


class PlainTerm(NamedTuple):
    name: str
    variable: str | None  # None for the intercept
    constant: bool = False
    center: float | None = None  # the mean to subtract; NaN until it is known


@dataclass(frozen=True)
class PlainEncoder:
    terms: tuple[PlainTerm, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(t.variable for t in self.terms if t.variable is not None))

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        columns: list[Floats | None] = []
        for term in self.terms:
            values = None if term.variable is None else _numbers(variables, term.variable)
            columns.append(
                values if values is None or term.center is None else values - term.center
            )
        return columns


@dataclass(frozen=True)
class PlainFormula:
    response: str
    encoder: PlainEncoder

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.response, *self.encoder.variables)))

    def evaluate(self, variables: Variables, n_rows: int) -> ModelColumns:
        terms = tuple(
            term
            if term.variable is None or term.center is None
            else term._replace(center=float(_numbers(variables, term.variable).mean()))
            for term in self.encoder.terms
        )
        names = tuple(term.name for term in terms)
        encoder = replace(self.encoder, terms=terms)
        return ModelColumns(
            self.response,
            _numbers(variables, self.response),
            Terms(names, names, tuple(term.constant for term in terms), (False,) * len(terms)),
            encoder.encode(variables, n_rows),
            encoder,
        )


def parse_plain(text: str) -> PlainFormula | None:
    """Parse sums of ``x``, ``center(x)`` and ``const()`` of either. None for any other formula."""
    response, _, right = (side.strip() for side in text.partition("~"))
    if not _is_name(response):
        return None
    terms = {"Intercept": PlainTerm("Intercept", None)}
    for part in (part.strip() for part in right.split("+")):
        name = _argument("const", part) or part
        variable = _argument("center", name) or name
        if part == "1":
            continue
        if not _is_name(variable) or variable == "Intercept":
            return None
        if variable == name:
            term = PlainTerm(name, variable, name != part)
        else:
            term = PlainTerm(f"center({variable})", variable, name != part, np.nan)
        if terms.setdefault(term.name, term).constant != term.constant:
            raise both_curve_and_constant(term.name)
    return PlainFormula(response, PlainEncoder(tuple(terms.values())))


def _is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _argument(function: str, text: str) -> str | None:
    match = re.fullmatch(rf"{function}\((.*)\)", text)
    return match[1].strip() if match else None


def _numbers(variables: Variables, name: str) -> Floats:
    values = variables[name]
    if not isinstance(values, np.ndarray):
        raise InputError(f"Column {name!r} must hold numbers, but holds {values[0]!r}.")
    return values
