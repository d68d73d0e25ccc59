"""Formulas with factors, interactions and transforms, through formulaic."""

import ast
import copy
import keyword
import math
import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer

from vcfast._errors import InputError, VcfastError, listed
from vcfast._input.expressions import is_learning, learning_calls, unsafe_part
from vcfast._input.screen import take_rows
from vcfast._input.table import Table
from vcfast._input.tally import Levels, Moments, Tally
from vcfast._input.terms import (
    ModelColumns,
    Terms,
    Variables,
    both_curve_and_constant,
    check_term_count,
    one_level,
    unknown_levels,
)
from vcfast._types import Floats

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\(|.""", re.DOTALL)
_NOT_COLUMNS = {
    *keyword.kwlist,
    "bool",
    "float",
    "int",
    "str",
    "Diff",
    "Helmert",
    "Poly",
    "Sum",
    "Treatment",
}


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
        columns = table.names
        left, _, right = text.partition("~")
        varying, constant, whole = _split_constants(right)
        with _explained(text):
            self._left, self._right = _parse(f"0 + {left}"), _parse(whole)
            self._constant = set(_parse(f"0 + {constant}" if constant else "0"))
            for term in self._constant.intersection(_parse(varying)):
                if str(term) != "1":  # const(1) takes the place of the implied intercept
                    raise both_curve_and_constant(str(term))
        self._text = text
        # Numbers arrive as floats, but the levels of C(x) are named as the caller wrote them.
        factors = [
            name for name in re.findall(r"\bC\(\s*`?([^,()`]+?)`?\s*[,)]", text) if name in columns
        ]
        self._kinds = {str(name): str(table.column(name).dtype.kind) for name in factors}
        self._inputs = _variables(self._right, columns)
        self.variables = tuple(dict.fromkeys(_variables(self._left, columns) + self._inputs))
        self._settled: Learnt | None = None

    def tally(self, variables: Variables, n_rows: int) -> Tally:
        factors = [f for side in (self._left, self._right) for term in side for f in term.factors]
        for factor in factors:
            if factor.eval_method.value == "python":
                _require_mergeable(factor.expr)
        recorders = {name: _recording(name) for name in ("center", "scale")}
        spec = formulaic.ModelSpec.from_spec(self._right, na_action="ignore")
        materializer = _materializer(spec, variables, n_rows, self._kinds, recorders)
        with _explained(self._text), np.errstate(all="ignore"):
            for factor in factors:
                materializer._evaluate_factor(factor, spec, set())
        made = {
            name: pd.Categorical(found).categories
            for name, found in materializer.levels.items()
            if not isinstance(found, pd.Categorical)
        }
        return Tally(
            {call: state["moments"] for call, state in spec.transform_state.items()},
            {name: Levels.of(name, found, found) for name, found in made.items()},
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
        sides = [self._left, self._right]
        if self._settled:
            sides = [self._settled.applied_to(side) for side in sides]
        with _explained(self._text):
            response, matrix = (_materialize(s, variables, n_rows, self._kinds) for s in sides)
        name = " + ".join(map(str, self._left))
        states = response.model_spec.encoder_state
        kinds = {states[f.expr][0].value for t in self._left for f in t.factors if f.expr in states}
        if response.shape[1] != 1 or kinds != {"numerical"}:
            raise InputError(f"The response {name!r} must be one column of numbers.")
        spec = matrix.model_spec
        for term, indices in spec.term_indices.items():
            if not indices:
                raise one_level(term)
        owners = [term for term, indices in spec.term_indices.items() for _ in indices]
        terms = Terms(
            tuple(spec.column_names),
            tuple("Intercept" if str(term) == "1" else str(term) for term in owners),
            tuple(term in self._constant for term in owners),
            tuple(self._is_smooth(term) for term in owners),
        )
        covariates = _columns(matrix)
        encoder = GeneralEncoder(self._text, spec, self._inputs, self._kinds)
        encoder = replace(encoder, unrepeatable=_unrepeatable(encoder, variables, covariates))
        return ModelColumns(name, _columns(response)[0], terms, [*covariates], encoder)

    def _is_smooth(self, term: Any) -> bool:
        if not any(re.search(r"(?<![\w.`])smooth\(", factor.expr) for factor in term.factors):
            return False
        if len(term.factors) > 1 or term in self._constant or not str(term).startswith("smooth("):
            raise InputError(f"smooth() must be a term of its own, which it is not in '{term}'.")
        return True


def _require_mergeable(expression: str) -> None:
    part = unsafe_part(expression)
    for call in [] if part else learning_calls(expression):
        simple = ast.unparse(call.func) in {"center", "scale"} and len(call.args) == 1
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
        _state["moments"] = Moments.of(values)
        return formulaic.transforms.TRANSFORMS[name](values)

    return formulaic.transforms.stateful_transform(recorded)


def _smooth(values: Any) -> Any:
    if (
        type(values) not in {pd.Series, np.ndarray}
        or values.ndim != 1
        or values.dtype.kind not in "fiub"
    ):
        raise TypeError("smooth() takes one column of numbers")
    return values


@dataclass(frozen=True)
class GeneralEncoder:
    text: str
    spec: Any
    variables: tuple[str, ...]
    kinds: dict[str, str]
    unrepeatable: tuple[str, ...] = ()

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        return list(self.encode_by_name(variables, n_rows).values())

    def encode_by_name(self, variables: Variables, n_rows: int) -> dict[str, Floats | None]:
        if self.unrepeatable:
            raise InputError(
                f"{listed(self.unrepeatable)} depends on other rows than its own, so it would mean "
                "something else in new data. Use center() or scale(), or add it as a column."
            )
        with _explained(self.text):
            matrix = _materialize(self.spec, variables, n_rows, self.kinds)
        return dict(zip(matrix.model_spec.column_names, _columns(matrix), strict=True))


def _unrepeatable(
    encoder: GeneralEncoder, variables: Variables, covariates: list[Floats]
) -> tuple[str, ...]:
    """The terms, such as I(x - x.mean()), that change when a row is encoded on its own."""
    found = []
    for term, indices in encoder.spec.term_indices.items():
        expressions = " ".join(
            part.expr for part in term.factors if part.eval_method.value == "python"
        )
        if not re.search(r"(\.\w+|\b(min|max|sum|len))\(", expressions):
            continue
        row = np.array([np.argmax(covariates[indices[0]])])
        try:
            alone = encoder.encode(
                {name: take_rows(variables[name], row) for name in encoder.variables}, 1
            )
            same = all(
                np.allclose(np.asarray(alone[i]), covariates[i][row], 1e-9, 0) for i in indices
            )
        except InputError:
            same = False
        found += [] if same else [str(term)]
    return tuple(found)


class _CheckedMaterializer(PandasMaterializer):  # type: ignore[misc]
    """Looks at a factor before it is expanded, where formulaic would only warn or run long."""

    INTERFACE_EXPLICIT_OVERRIDES = False
    levels: dict[str, Any]
    model_spec: Any  # the spec passed to _evaluate_factor holds neither terms nor levels

    def _evaluate_factor(self, factor: Any, spec: Any, drop_rows: Any) -> Any:
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        if evaluated.metadata.kind.value != "categorical":
            return evaluated
        values = pd.Series(evaluated.values.__wrapped__)
        if values.isna().any():
            raise InputError(f"The term {factor.expr!r} has missing values. Give them a level.")
        self.levels[factor.expr] = values.unique()
        self.refuse_unknown_levels(self.model_spec)
        for term in self.model_spec.formula:
            counts = (max(len(self.levels.get(part.expr, ())) - 1, 1) for part in term.factors)
            check_term_count(math.prod(counts), f" from the levels of '{term}'")
        return evaluated

    def refuse_unknown_levels(self, spec: Any) -> None:
        for name, levels in self.levels.items():
            known = spec.encoder_state.get(name, (None, {}))[1].get("categories")
            unknown = [] if known is None else [level for level in levels if level not in known]
            if unknown:
                raise unknown_levels(name, unknown, known)


def _materializer(
    spec: Any, variables: Variables, n_rows: int, kinds: dict[str, str], context: dict[str, Any]
) -> _CheckedMaterializer:
    def factor(values: Any, *args: Any, **options: Any) -> Any:
        kind = kinds.get(getattr(values, "name", ""), "f")
        if kind in "iub" and values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(bool if kind == "b" and values.isin([0, 1]).all() else np.int64)
        return formulaic.transforms.C(values, *args, **options)

    frame = pd.DataFrame(dict(variables), index=pd.RangeIndex(n_rows), copy=False)
    materializer = _CheckedMaterializer(frame, context={"smooth": _smooth, "C": factor, **context})
    materializer.levels, materializer.model_spec = {}, formulaic.ModelSpec.from_spec(spec)
    return materializer


def _materialize(spec: Any, variables: Variables, n_rows: int, kinds: dict[str, str]) -> Any:
    materializer = _materializer(spec, variables, n_rows, kinds, {})
    with np.errstate(all="ignore"):  # the caller reports values that are not finite
        matrix: Any = materializer.get_model_matrix(spec, na_action="ignore", output="pandas")
    materializer.refuse_unknown_levels(matrix.model_spec)  # left out of C(x, levels=...)
    return matrix


def _columns(matrix: Any) -> list[Floats]:
    return [np.asarray(column, dtype=np.float64) for _, column in matrix.items()]


def _parse(text: str) -> Any:
    formula = formulaic.Formula(text)
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError("A formula has one '~' and no '|'. Name the subject with subject=.")
    return formula


def columns_read(text: str) -> tuple[str, ...]:
    left, _, right = text.partition("~")
    names = set(re.findall(r"\b[^\W\d]\w*\b(?!\s*\()", text)) - _NOT_COLUMNS
    with _explained(text):
        return _variables([*_parse(f"0 + {left}"), *_parse(_split_constants(right)[2])], names)


def _variables(formula: Any, columns: Collection[Hashable]) -> tuple[str, ...]:
    """The columns that a formula reads, with those named like a transform or with a dot."""
    names = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            needed = sorted(map(str, formulaic.Formula([factor.expr]).required_variables))
            names += [name for name in needed if name in columns or f"{name}(" not in factor.expr]
            words = re.findall(r"(?<![\w.`'\"])(\w+)(?![\w.`'\"]|\s*[(=][^=])", factor.expr)
            names += [word for word in words if word in columns]
    return tuple(dict.fromkeys(names))


def _split_constants(right: str) -> tuple[str, str, str]:
    """The right-hand side without its const() parts, those parts, and both together."""
    tokens = _TOKEN.findall(right)
    varying, constant, whole = "", [], ""
    depth, opened, previous = 0, None, "+"
    for position, token in enumerate(tokens):
        if token == "lag(":
            raise InputError(
                "lag() would cross from one subject to the next. Add the lagged column."
            )
        if token == "const(":
            if depth or previous != "+":
                raise _misplaced_const()
            opened, token = position, "("
        depth += token.endswith(("(", "[", "{")) - (token in ")]}")
        whole += token
        if opened is None:
            varying += token
        elif depth == 0:
            constant.append("".join(tokens[opened + 1 : position]))
            varying, opened = varying + "1", None
            if "".join(tokens[position + 1 :]).lstrip()[:1] not in {"", "+", "-"}:
                raise _misplaced_const()
        previous = previous if token.isspace() else token
    return varying, " + ".join(f"({part})" for part in constant), whole


def _misplaced_const() -> InputError:
    return InputError("const() must hold whole terms and be added on: const(a:b), not a:const(b).")


@contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        yield
    except VcfastError:
        raise
    except (formulaic.errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The formula {text!r} cannot be used. {cause}") from error
