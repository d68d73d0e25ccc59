"""Formulas with factors, interactions and transforms, through formulaic."""

import ast
import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from vcfast._formula.column_types import ColumnType
from vcfast._formula.evaluation import called, column_named, evaluate, parse_expression
from vcfast._formula.expressions import is_learning, unsafe_part
from vcfast._formula.materializer import Materializer, as_frame, functions_for
from vcfast._formula.modulated import Modulation, modulated
from vcfast._formula.other_rows import reads_other_rows
from vcfast._formula.syntax import explained, factors_of, parse_sides
from vcfast._formula.tally import Levels, Moments, Tally
from vcfast._formula.terms import ModelColumns, Terms, Variables, one_level
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Floats, Indices
from vcfast._tables.screen import take_rows
from vcfast._tables.table import Table


class Learnt(NamedTuple):
    """All that formulaic needs to encode new rows as it did the old."""

    transforms: Mapping[str, Mapping[str, Any]]  # by call
    levels: Mapping[str, Sequence[Any]]  # by factor

    def applied_to(self, formula: Any) -> Any:
        categorical = formulaic.parser.types.Factor.Kind.CATEGORICAL
        return formulaic.ModelSpec(
            formula,
            transform_state={call: dict(state) for call, state in self.transforms.items()},
            encoder_state={
                name: (categorical, {"categories": list(levels)})
                for name, levels in self.levels.items()
            },
        )


class GeneralFormula:
    learns = True

    def __init__(self, text: str, table: Table) -> None:
        self._text = text
        self._sides = sides = parse_sides(text, set(table.names))
        self.variables = sides.variables
        arguments = self._coded([*sides.left, *sides.right])
        coded = [column_named(x) for x in arguments if isinstance(x, ast.Name)]
        self._kinds = {name: _kind(table.column(name)) for name in self.variables if name in coded}
        self._settled: Learnt | None = None

    @property
    def possible_factors(self) -> set[str]:
        right = self._sides.right
        parts = [parse_expression(f.expr, self.variables) for f in factors_of(right, "python")]
        parts += self._coded(right)
        parts += [k.value for call in self._calls("smooth", right) for k in call.keywords]
        named = {name for name in map(column_named, parts) if name}
        return named | {factor.expr for factor in factors_of(right, "lookup")}

    def _coded(self, terms: Any) -> list[ast.expr]:
        """The expressions inside C()."""
        return [call.args[0] for call in self._calls("C", terms) if call.args]

    def _calls(self, function: str, terms: Any) -> Iterator[ast.Call]:
        for factor in factors_of(terms, "python"):
            for node in ast.walk(parse_expression(factor.expr, self.variables)):
                if isinstance(node, ast.Call) and called(node) == function:
                    yield node

    def tally(self, variables: Variables, n_rows: int) -> Tally:
        terms = [*self._sides.left, *self._sides.right]
        for factor in factors_of(terms, "python"):
            _require_mergeable(factor.expr, self.variables)
        functions = functions_for(self._kinds) | {n: _recording(n) for n in ("center", "scale")}
        known = Learnt(self._settled.transforms if self._settled else {}, {})
        spec = known.applied_to(self._sides.right)
        materializer = Materializer(spec, variables, n_rows, functions)
        with explained(self._text):
            states = materializer.learn(factors_of(terms))
        made = {
            name: pd.Categorical(found).categories
            for name, found in materializer.levels.items()
            if not isinstance(found, pd.Categorical)
        }
        return Tally(
            {call: state["moments"] for call, state in states.items()},
            {name: Levels.of(name, found, found) for name, found in made.items()},
            is_provisional=not self._settled
            and any(re.search(r"\b(center|scale)\(", x) for x in made),
        )

    def settled(self, tally: Tally) -> "GeneralFormula":
        transforms = {
            call: {
                "center": mean,
                "scale": math.sqrt(squares / (size - 1 or 1)) if call.startswith("scale") else None,
            }
            for call, (size, mean, squares) in tally.moments.items()
        }
        other = copy.copy(self)
        other._settled = Learnt(transforms, {k: v.in_order() for k, v in tally.levels.items()})
        return other

    def evaluate(self, variables: Variables, n_rows: int) -> ModelColumns:
        name = " + ".join(map(str, self._sides.left))
        response = self._response(name, variables, n_rows)
        matrix = self._matrix(self._sides.right, variables, n_rows)
        spec = matrix.model_spec
        for term, indices in spec.term_indices.items():
            if not indices:
                raise one_level(term)
        owners = [term for term, indices in spec.term_indices.items() for _ in indices]
        smooth = {term: self._is_smooth(term) for term in spec.term_indices}
        terms = Terms(
            tuple(spec.column_names),
            tuple("Intercept" if str(term) == "1" else str(term) for term in owners),
            tuple(term in self._sides.constant for term in owners),
            tuple(smooth[term] for term in owners),
        )
        types = {column: ColumnType.of(variables[column]) for column in self._sides.inputs}
        encoder = GeneralEncoder(self._text, spec, self._sides.inputs, self._kinds, types)
        encoder = replace(encoder, unrepeatable=encoder.find_unrepeatable(variables, n_rows))
        model = ModelColumns(name, response, terms, [*_columns(matrix)], encoder)
        found = (
            self._modulation(at, term, variables) for at, term in enumerate(owners) if smooth[term]
        )
        return modulated(model, list(filter(None, found)), variables, n_rows)

    def _modulation(self, position: int, term: Any, variables: Variables) -> Modulation | None:
        given = next((k.value for k in next(self._calls("smooth", [term])).keywords), None)
        if given is None:
            return None
        is_coded = isinstance(given, ast.Call) and called(given) == "C" and len(given.args) == 1
        name = column_named(given.args[0] if isinstance(given, ast.Call) and is_coded else given)
        values = None if name is None else variables[name]
        if name is None or (is_coded and isinstance(values, np.ndarray)):
            raise InputError(
                f"In '{term}', by= must name a column. Add it as one, and for a function of each "
                "level make it text or a category."
            )
        if isinstance(values, pd.Categorical) and len(values.categories) < 2:
            raise one_level(term)
        levels = values.categories.tolist() if isinstance(values, pd.Categorical) else ()
        return Modulation(position, name, tuple(levels))

    def _matrix(self, side: Any, variables: Variables, n_rows: int) -> Any:
        spec = self._settled.applied_to(side) if self._settled else side
        with explained(self._text):
            return Materializer(spec, variables, n_rows, functions_for(self._kinds)).matrix()

    def _response(self, name: str, variables: Variables, n_rows: int) -> Floats | pd.Categorical:
        left = self._sides.left
        if len(left) == len(factors_of(left)) == 1:
            (factor,) = factors_of(left)
            if factor.eval_method.value == "lookup":
                return variables[factor.expr]
        matrix = self._matrix(left, variables, n_rows)
        states = matrix.model_spec.encoder_state
        found = [states[factor.expr] for factor in factors_of(left) if factor.expr in states]
        kinds = {kind.value for kind, _ in found}
        if kinds == {"numerical"} and matrix.shape[1] == 1:
            return _columns(matrix)[0]
        if len(found) == 1 and len(levels := found[0][1].get("categories", ())) == matrix.shape[1]:
            return pd.Categorical.from_codes(matrix.to_numpy().argmax(axis=1), levels)
        raise InputError(f"The response {name!r} must be one column of numbers.")

    def _is_smooth(self, term: Any) -> bool:
        if not any(self._calls("smooth", [term])):
            return False
        is_constant = term in self._sides.constant
        if len(term.factors) > 1 or is_constant or not str(term).startswith("smooth("):
            raise InputError(f"smooth() must be a term of its own, which it is not in '{term}'.")
        return True


def _kind(column: pd.Series) -> str:
    """NumPy's letter for its type. Pandas holds booleans with gaps as objects."""
    is_boolean = column.dtype == object and pd.api.types.infer_dtype(column) == "boolean"
    return "b" if is_boolean else str(column.dtype.kind)


def _require_mergeable(expression: str, columns: tuple[str, ...]) -> None:
    part = unsafe_part(expression, columns)
    for call in [] if part else ast.walk(parse_expression(expression, columns)):
        if isinstance(call, ast.Call) and is_learning(call):
            simple = called(call) in {"center", "scale"} and len(call.args) == 1
            if not simple or call.keywords or any(map(is_learning, ast.walk(call.args[0]))):
                part = ast.unparse(call)
    if part:
        raise InputError(
            f"{part!r} is not supported for data in batches, because it may depend on other rows. "
            "Use arithmetic, NumPy's elementwise functions, C(), center(x) and scale(x), or add "
            "it as a column."
        )


def _recording(name: str) -> Any:
    """The transform, but noting the moments of its argument."""

    def recorded(values: Any, _state: Any = None) -> Any:
        known = {key: _state[key] for key in ("center", "scale") if key in _state}
        _state["moments"] = Moments.of(values)
        return formulaic.transforms.TRANSFORMS[name](values, _state=known)

    return formulaic.transforms.stateful_transform(recorded)


@dataclass(frozen=True)
class GeneralEncoder:
    text: str
    spec: Any
    variables: tuple[str, ...]
    kinds: dict[str, str]  # of the columns inside C()
    types: Mapping[str, ColumnType]
    unrepeatable: tuple[str, ...] = ()

    @property
    def levels(self) -> dict[str, Any]:
        states = self.spec.encoder_state.items()
        return {name: state["categories"] for name, (_, state) in states if "categories" in state}

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        return list(self.encode_by_name(variables, n_rows, functions_for(self.kinds)).values())

    def encode_by_name(
        self, variables: Variables, n_rows: int, functions: Mapping[str, Any]
    ) -> dict[str, Floats | None]:
        if self.unrepeatable:
            raise InputError(
                f"{listed(self.unrepeatable)} depends on other rows than its own, so it would mean "
                "something else in new data. Use center() or scale(), or add it as a column."
            )
        with explained(self.text):
            matrix = Materializer(self.spec, self._conformed(variables), n_rows, functions).matrix()
        return dict(zip(matrix.model_spec.column_names, _columns(matrix), strict=True))

    def _conformed(self, variables: Variables) -> Variables:
        return {
            name: self.types[name].conformed(name, values) if name in self.types else values
            for name, values in variables.items()
        }

    def find_unrepeatable(self, variables: Variables, n_rows: int) -> tuple[str, ...]:
        """The terms, such as I(x - x.mean()), whose value in a row depends on other rows."""

        def evaluate_part(part: ast.expr, rows: Indices | None) -> Any:
            """As a prediction for these rows alone would."""
            some = {name: take_rows(variables[name], rows) for name in self.variables}
            frame = as_frame(self._conformed(some), n_rows if rows is None else len(rows))
            states = dict(self.spec.transform_state)
            with np.errstate(all="ignore"):
                return evaluate(part, frame, states, functions_for(self.kinds))

        culprits = {
            factor
            for factor in factors_of(self.spec.formula, "python")
            if unsafe_part(factor.expr, self.variables)
            and reads_other_rows(factor.expr, self.variables, n_rows, evaluate_part)
        }
        return tuple(str(term) for term in self.spec.formula if culprits.intersection(term.factors))


def _columns(matrix: Any) -> list[Floats]:
    return [np.asarray(column, dtype=np.float64) for _, column in matrix.items()]
