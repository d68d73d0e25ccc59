"""A general formula as plain values. It is evaluated only to predict, and only if harmless."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vcfast._formula.column_types import ColumnType
from vcfast._formula.evaluation import SUMMAND
from vcfast._formula.expressions import unsafe_part
from vcfast._formula.general import GeneralEncoder, Learnt
from vcfast._formula.materializer import functions_for
from vcfast._formula.syntax import formula_of
from vcfast._formula.terms import Encoder, Variables, check_term_count
from vcfast._support.errors import InputError, choose, warn
from vcfast._support.types import Floats

MOST_FACTORS = 8  # in one term


def stored_form(encoder: Encoder) -> dict[str, Any]:
    assert isinstance(encoder, GeneralEncoder)
    spec = encoder.spec
    return {
        "text": encoder.text,
        "terms": [[(f.expr, f.eval_method.value) for f in term.factors] for term in spec.formula],
        "variables": encoder.variables,
        "kinds": encoder.kinds,
        "types": encoder.types,
        "unrepeatable": encoder.unrepeatable,
        "transforms": spec.transform_state,
        "levels": encoder.levels,
    }


@dataclass(frozen=True)
class StoredEncoder:
    text: str  # only for messages
    terms: Sequence[Sequence[tuple[str, str]]]  # each factor's expression, and how it is evaluated
    variables: tuple[str, ...]
    kinds: dict[str, str]
    unrepeatable: tuple[str, ...]
    transforms: Mapping[str, Mapping[str, Any]]
    levels: Mapping[str, Sequence[Any]]
    names: tuple[str, ...]  # of the columns that it must make
    types: Mapping[str, tuple[str, tuple[Any, ...]]] | None = None  # the earliest files lack them

    def __post_init__(self) -> None:
        for count in map(len, (self.terms, *self.levels.values())):
            check_term_count(count - 1)
        self._column_types()  # a damaged file is refused when it is loaded
        for term in self.terms:
            for expression, how in term:
                choose("A factor's kind", how, ("lookup", "python", "literal"))
                if not isinstance(expression, str) or len(term) > MOST_FACTORS:
                    raise InputError("A stored term is not one that a formula gives.")

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        for expression, how in (factor for term in self.terms for factor in term):
            looked_up = how == "lookup" and expression in self.variables
            if part := None if looked_up else unsafe_part(expression, self.variables):
                raise InputError(
                    f"A loaded fit does not evaluate {part!r}, because a file must not be able to "
                    "run code. To predict from a saved fit, make that a column before fitting."
                )
        spec = Learnt(self.transforms, self.levels).applied_to(formula_of(self.terms))
        encoder = GeneralEncoder(
            self.text, spec, self.variables, self.kinds, self._column_types(), self.unrepeatable
        )
        if self.types is None:
            columns = self._encode_as_first_released(encoder, variables, n_rows)
        else:
            columns = encoder.encode_by_name(variables, n_rows, functions_for(self.kinds))
        states = spec.transform_state.items()
        if any(set(state) - set(self.transforms.get(call, ())) for call, state in states):
            raise InputError(
                f"A transform in {self.text!r} would learn from these rows anew. Predict with the "
                "version of formulaic that saved the fit."
            )
        if tuple(columns) != self.names:
            raise InputError(
                f"These data do not give the terms of {self.text!r}. Check that each column has "
                "the type that it had in the fit."
            )
        return list(columns.values())

    def _column_types(self) -> dict[str, ColumnType]:
        if self.types is not None:
            types = self.types.items()
            return {name: ColumnType(str(kind), tuple(order)) for name, (kind, order) in types}
        factors = set(self.variables).intersection(self.levels)
        return {name: ColumnType.of_levels(self.levels[name]) for name in factors}

    def _encode_as_first_released(
        self, encoder: GeneralEncoder, variables: Variables, n_rows: int
    ) -> dict[str, Floats | None]:
        """Such a fit had another exp10(), added booleans as NumPy does, and had no term for a
        level that starts with two underscores."""
        functions = functions_for(self.kinds) | {"exp10": _tenth_power, SUMMAND: lambda x: x}
        columns = encoder.encode_by_name(variables, n_rows, functions)
        return {
            name: column
            for name, column in columns.items()
            if name in self.names or not ("[T.__" in name or "[__" in name)
        }


def _tenth_power(values: Any) -> Any:
    warn(
        "This fit was saved by a version that took exp10(x) for x ** 10, and so do its "
        "predictions. Fit again for 10 ** x."
    )
    return np.power(values, 10)
