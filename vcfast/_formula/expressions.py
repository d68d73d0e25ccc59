"""Which expressions in a formula are known to be harmless, and to read only their own row.

A saved formula is evaluated only if it passes, and so is one that must run batch by batch.
"""

import ast
from collections.abc import Collection, Iterator, Sequence
from itertools import chain

import numpy as np

from vcfast._formula.evaluation import called, column_named, columns_read, parse_expression
from vcfast._formula.spelling import MODULES

MOST_CHARACTERS = 2000
LARGEST_SETTING = 1000

# These learn from the rows when they are fitted, and remember it.
LEARNING = {"center", "scale", "standardize", "bs", "cc", "cr", "cs", "poly"}
_FUNCTIONS = {"C", "I", "smooth", "abs", "log", "log2", "log10", "exp", "exp2", "exp10", *LEARNING}
_FUNCTIONS |= {"Q", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NUMPY = {name for name, value in vars(np).items() if getattr(value, "signature", "") is None}
_NUMPY |= {"where", "clip", "round", "isin", "digitize", "pi", "e", "inf"}
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly"}
_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}
_TYPES = {"float", "int", "bool"}
_PLAIN_NODES = (
    ast.Load, ast.UnaryOp, ast.unaryop, ast.operator, ast.Compare, ast.cmpop, ast.List, ast.Tuple,
)  # fmt: skip


def unsafe_part(expression: str, columns: Collection[str]) -> str | None:
    """The first part that is not on the list of what is allowed, if any."""
    if len(expression) > MOST_CHARACTERS:
        return expression[:80]
    try:
        tree = parse_expression(expression, columns)
        whole = (ast.unparse(n) for n in ast.walk(tree) if takes_a_whole_column(n, columns))
        return next(chain(_refused(tree, callee=False), whole), None)
    except (SyntaxError, RecursionError, ValueError, MemoryError):
        return expression


def is_row_by_row(expression: str, columns: Collection[str]) -> bool:
    """Whether it is harmless to evaluate, and what it makes of a row owes nothing to the others."""
    if unsafe_part(expression, columns):
        return False
    return not any(map(is_learning, ast.walk(parse_expression(expression, columns))))


def is_learning(node: ast.AST) -> bool:
    return called(node) in LEARNING


def takes_a_whole_column(node: ast.AST, columns: Collection[str]) -> bool:
    """As ``x.isin(z)`` takes z. That is harmless, but it reads other rows."""
    return any(columns_read(part, columns) for part in _taken_whole(node))


def _taken_whole(node: ast.AST) -> Sequence[ast.AST]:
    match node:
        case ast.List() | ast.Tuple():
            return node.elts
        case ast.Compare() if any(isinstance(op, ast.In | ast.NotIn) for op in node.ops):
            return node.comparators
        case ast.Call(func=ast.Attribute(attr="isin" | "digitize")):
            return [*node.args[1 if _is_in_module(node.func) else 0 :], *node.keywords]
        case ast.Call(func=ast.Attribute(attr="where"), args=[_]):
            return node.args
    return []


def _refused(node: ast.AST, callee: bool) -> Iterator[str]:
    if not _is_allowed(node, callee):
        yield ast.unparse(node)
    elif not _is_in_module(node):
        for child in ast.iter_child_nodes(node):
            yield from _refused(child, isinstance(node, ast.Call) and child is node.func)


def _is_in_module(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", "") in MODULES


def _is_allowed(node: ast.AST, callee: bool) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np")):
            return node.attr in _NUMPY
        case ast.Attribute(value=ast.Name(id="contr")):
            return node.attr in _CONTRASTS
        case ast.Attribute():
            return callee and node.attr in _METHODS
        case ast.Name():
            return node.id in _FUNCTIONS if callee else not node.id.startswith("__")
        case _ if callee:
            return False
        case ast.Constant():
            return node.value is None or isinstance(node.value, int | float | str)
        case ast.keyword():
            return node.arg is not None and node.arg != "out" and not node.arg.startswith("_")
        case ast.Call(func=ast.Attribute(attr="astype")):
            return not node.keywords and all(getattr(a, "id", "") in _TYPES for a in node.args)
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
            # One more argument would be an array to overwrite.
            return len(node.args) <= getattr(getattr(np, name, None), "nin", 2 + (name != "round"))
        case ast.Call(func=ast.Name(id="Q")):
            return column_named(node) is not None
        case ast.Call(func=ast.Name(id="I" | "smooth" | "abs" as name)):
            keywords = {keyword.arg for keyword in node.keywords}
            return keywords <= ({"by"} if name == "smooth" else set()) and not any(
                map(_is_sequence, node.args)
            )
        case ast.Call():
            return not _asks_too_much(node)
        case ast.BinOp():
            return _is_bounded(node)
    return isinstance(node, _PLAIN_NODES)


def _asks_too_much(call: ast.Call) -> bool:
    """Whether a basis is asked for with a size that is huge, or is not plain to see."""
    if called(call) not in LEARNING - {"center", "scale", "standardize"}:
        return False
    sizes = [*call.args[1:], *(k.value for k in call.keywords if k.arg in {"df", "degree"})]
    values = [size.value if isinstance(size, ast.Constant) else None for size in sizes]
    return not all(isinstance(value, int) and value <= LARGEST_SETTING for value in values)


def _is_sequence(node: ast.AST) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or isinstance(getattr(node, "value", 0), str)


def _is_bounded(operation: ast.BinOp) -> bool:
    """Whether it can make nothing huge, as 9 ** 9 ** 9 and 'a' * 10 ** 12 would."""
    left, right = operation.left, operation.right
    if _is_sequence(left) or _is_sequence(right):
        return False
    if isinstance(operation.op, ast.MatMult | ast.LShift):
        return False
    if not isinstance(operation.op, ast.Pow) or isinstance(left, ast.Name):
        return True
    exponent = right.operand if isinstance(right, ast.UnaryOp) else right
    if isinstance(exponent, ast.Name):
        return True
    nested = any(isinstance(getattr(n, "op", None), ast.Pow) for n in ast.walk(left))
    size = exponent.value if isinstance(exponent, ast.Constant) else None
    return not nested and isinstance(size, int | float) and size <= LARGEST_SETTING
