import doctest
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.validate import validate

import vcfast as vc

PUBLIC_MODULES = ["vcfast", "vcfast.capi", "vcfast.datasets", "vcfast.kernels", "vcfast.sklearn"]
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, PUBLIC_MODULES)
    for name in module.__all__
}
MODULES_WITH_EXAMPLES = [
    ".".join(["vcfast", *path.relative_to(folder).with_suffix("").parts]).removesuffix(".__init__")
    for folder in vc.__path__
    for path in sorted(Path(folder).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]

IGNORED = {
    "GL01",  # the summary shares a line with the opening quotes, as everywhere in the package
    "ES01",  # a summary that says it all needs no second paragraph
    "SA01",  # related objects are linked where the text mentions them
}
# A property is described like an attribute: by a phrase, without Returns or Examples.
IGNORED_FOR_PROPERTIES = {"RT01", "EX01"}
# Only vcfast makes these, so the parameters of their constructors are private.
RESULTS = {
    "Means",
    "Contrast", "CovarianceSurface", "Fit", "Fits", "HypothesisTest", "Pooled", "Solution",
    "Study", "Summary", "Sweep",
}  # fmt: skip


def is_own(value):
    return getattr(value, "__module__", "").startswith("vcfast")


def is_property(value):
    return isinstance(value, property | cached_property)


def function_of(member):
    if is_property(member):
        return member.fget if isinstance(member, property) else member.func
    return getattr(member, "__func__", member)


def public_objects():
    """The exported functions and classes, their members, and the classes that these return."""
    found, waiting = {}, [item for item in EXPORTS.items() if callable(item[1])]
    while waiting:
        path, value = waiting.pop(0)
        if any(value is other for other in found.values()):
            continue
        found[path] = value
        if inspect.isclass(value):
            waiting += [
                (f"{path}.{name}", member)
                for name, member in inspect.getmembers_static(value)
                if not name.startswith("_")
                and inspect.isfunction(function_of(member))
                and is_own(function_of(member))
            ]
        else:
            returned = function_of(value).__annotations__["return"]
            if inspect.isclass(returned) and is_own(returned) and not inspect.isabstract(returned):
                waiting.append((f"{returned.__module__}.{returned.__name__}", returned))
    return found


OBJECTS = public_objects()


def test_the_search_finds_inherited_members_and_returned_classes():
    names = {path.rpartition(".")[2] for path in OBJECTS}
    assert names >= {"fit_many", "ratios", "n_rows", "set_params", "leave_out", *RESULTS}


@pytest.mark.parametrize("path", OBJECTS)
def test_a_public_object_has_a_complete_docstring(path):
    value, ignored = OBJECTS[path], set(IGNORED)
    assert value.__doc__, "An inherited docstring describes something else."
    if is_property(value):
        ignored |= IGNORED_FOR_PROPERTIES
    elif value.__name__ in RESULTS:
        ignored.add("PR01")
    assert [error for error in validate(path)["errors"] if error[0] not in ignored] == []


@pytest.mark.parametrize("path", [path for path in EXPORTS if not callable(EXPORTS[path])])
def test_a_public_module_or_constant_is_described(path):
    if inspect.ismodule(EXPORTS[path]):
        assert EXPORTS[path].__doc__
    else:
        module, _, name = path.rpartition(".")
        assert re.search(rf"^{name} : ", importlib.import_module(module).__doc__, re.MULTILINE)


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_docstring_examples(name):
    module = importlib.import_module(name)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE  # pandas pads its lines with spaces
    failed, attempted = doctest.testmod(module, optionflags=flags, verbose=False)
    plt.close("all")
    assert (failed, attempted > 0) == (0, True)


def test_the_reference_lists_every_public_name():
    text = (Path(__file__).parents[1] / "docs" / "reference" / "index.rst").read_text("utf-8")
    _, *parts = re.split(r"^\.\. (?:auto)?module:: (\S+)$", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    listed = {
        f"{module}.{name}"
        for module, section in sections.items()
        for name in re.findall(r"^   (\w+)$", section, re.MULTILINE)
    }
    assert sorted(sections) == PUBLIC_MODULES
    assert listed == {path for path, value in EXPORTS.items() if callable(value)}
