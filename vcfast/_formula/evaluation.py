"""Parsing and evaluating the Python expression of one factor, such as ``np.log(dose)``.

Formulaic's own evaluator forgets what a transform has learnt when the same call comes twice, finds
no quoted name inside one, and lets a column called ``center`` hide the function.
"""

import ast
import builtins
from collections.abc import Callable, Collection, Hashable, Mapping, MutableMapping
from copy import deepcopy
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from vcfast._formula.spelling import MODULES, mask, spelled

States: TypeAlias = MutableMapping[str, Any]  # what each call of a transform has learnt


def _exp10(values: Any) -> Any:
    """Formulaic's is the tenth power."""
    return np.power(10.0, values)


def _smooth(values: Any, *, by: Any = None) -> Any:
    """What it is multiplied `by` is read apart."""
    is_column = type(values) in {pd.Series, np.ndarray} and values.ndim == 1
    if not (is_column and values.dtype.kind in "fiub"):
        raise TypeError("smooth() takes one column of numbers")
    return values


def _summand(values: Any) -> Any:
    """Booleans count as 0 and 1, as in R. NumPy would take their sum for "or"."""
    is_boolean = isinstance(values, pd.Series | np.ndarray) and values.dtype == bool
    return values.astype(np.float64) if is_boolean else values


SUMMAND = "+"  # the key of what each side of a sum or difference goes through
FUNCTIONS: Mapping[str, Any] = {**TRANSFORMS, "exp10": _exp10, "smooth": _smooth, SUMMAND: _summand}


def parse_expression(text: str, columns: Collection[Hashable]) -> ast.expr:
    """Its syntax tree, in which an awkward name is one `ast.Name` that keeps its backticks."""
    masked = mask(text, columns, strings=False)
    tree = ast.parse(masked.text.strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in masked.pieces:
            node.id = spelled(masked.pieces[node.id].value)
    return tree


def called(node: ast.AST) -> str | None:
    """The name of the function, if this is a call of one by its bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def column_named(node: ast.AST) -> str | None:
    """The column that this would be as a whole: ``x``, a name in backticks, or ``Q('x')``."""
    match node:
        case ast.Name():
            return node.id.strip("`")
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)], keywords=[]):
            return name
    return None


def columns_read(node: ast.AST, columns: Collection[Hashable] = ()) -> list[str]:
    """The `columns` that it reads, and any name that can be nothing but a column."""
    if (name := column_named(node)) is not None:
        is_known = isinstance(node, ast.Name) and (name in FUNCTIONS or hasattr(builtins, name))
        return [name] if name in columns or not is_known else []
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in MODULES:
        return []
    children = list(ast.iter_child_nodes(node))[1 if called(node) else 0 :]
    local = _local_names(node)
    read = (name for child in children for name in columns_read(child, columns))
    return [name for name in read if name not in local]


def _local_names(node: ast.AST) -> set[str]:
    """The arguments of a lambda, or the variables of a comprehension."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    parts = (part for loop in getattr(node, "generators", ()) for part in ast.walk(loop.target))
    return {part.id for part in parts if isinstance(part, ast.Name)}


def evaluate(
    node: ast.expr, frame: pd.DataFrame, states: States, functions: Mapping[str, Any] = FUNCTIONS
) -> Any:
    """The expression's value. A transform learns from these rows unless `states` has its call."""
    columns = {spelled(name): frame[name] for name in columns_read(node, frame.columns)}
    binder = _Binder(states, {**functions, "Q": lambda name: frame[name]})
    bound = ast.Expression(binder.visit(deepcopy(node)))
    code = compile(ast.fix_missing_locations(bound), "<formula>", "eval")
    return eval(code, {**functions, **columns, **binder.bound})


class _Binder(ast.NodeTransformer):
    """Ties each call to its function and its state, and makes logic work on columns."""

    def __init__(self, states: States, functions: Mapping[str, Any]) -> None:
        self._states = states
        self._functions = functions
        self.bound: dict[str, Any] = {}

    def _name_for(self, function: Callable[..., Any]) -> ast.Name:
        name = f"<{len(self.bound)}>"  # no column is spelled so
        self.bound[name] = function
        return ast.Name(name, ast.Load())

    def _call(self, function: Callable[..., Any], *arguments: ast.expr) -> ast.expr:
        return ast.Call(self._name_for(function), list(arguments), [])

    def _truth(self, node: ast.expr) -> ast.expr:
        return self._call(partial(_as_truth, ast.unparse(node)), self.visit(node))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, call = called(node) or "", ast.unparse(node)
        function = self._functions.get(name, getattr(builtins, name, None))
        conditions = [(parts, i, ast.unparse(parts[i])) for parts, i in _conditions(node)]
        self.generic_visit(node)
        for parts, position, text in conditions:
            parts[position] = self._call(partial(_as_truth, text), parts[position])
        if getattr(function, "__is_stateful_transform__", False):
            function = partial(function, _state=self._states.setdefault(call, {}))
        if function is not None:
            node.func = self._name_for(function)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            return ast.BinOp(self._truth(node.left), node.op, self._truth(node.right))
        if isinstance(node.op, ast.Add | ast.Sub):
            summand = self._functions[SUMMAND]
            left, right = (self._call(summand, self.visit(x)) for x in (node.left, node.right))
            return ast.BinOp(left, node.op, right)
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            return ast.UnaryOp(node.op, self._truth(node.operand))
        return self.generic_visit(node)


def _conditions(call: ast.Call) -> list[tuple[list[ast.expr], int]]:
    """Where it has arguments that NumPy or pandas take only as booleans: a list and a position."""
    match call:
        case ast.Call(func=ast.Attribute(attr="select"), args=[ast.List(elts=parts), *_]):
            return [(parts, position) for position in range(len(parts))]
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
            is_logic = name == "invert" or name.startswith("bitwise_")
            return [(call.args, position) for position in range(len(call.args)) if is_logic]
        case ast.Call(func=ast.Attribute(attr="where" | "mask"), args=[_, *_]):
            return [(call.args, 0)]
    return []


def _as_truth(text: str, values: Any) -> Any:
    """Booleans arrive as the numbers 0 and 1, so that they can be added up."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        if values.dtype.categories.dtype == bool:
            return values.astype(bool)
    elif getattr(values, "dtype", None) == np.float64:
        others = np.asarray(values)[~np.isin(values, (0, 1))]
        if others.size:
            raise ValueError(
                f"Logic needs true or false, but {text} holds {others[0]:g}. Put each "
                "comparison in parentheses, as in (x > 0) & (z > 0)."
            )
        return values.astype(bool)
    return values
