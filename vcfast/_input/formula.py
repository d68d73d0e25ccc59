"""Choosing how to read a formula."""

from vcfast._errors import InputError
from vcfast._input.plain_formula import parse_plain
from vcfast._input.table import Table
from vcfast._input.terms import Formula, Variables
from vcfast._input.values import as_covariate


def read_formula(text: str, table: Table) -> tuple[Formula, Variables]:
    """The parsed formula and the columns that it reads."""
    if not isinstance(text, str) or "~" not in text or not text.partition("~")[0].strip():
        raise InputError(f"The formula must be text such as 'y ~ x + const(z)', not {text!r}.")
    plain = parse_plain(text)
    if plain is not None:
        variables = read_variables(plain.variables, table)
        if all(values.dtype == float for values in variables.values()):
            return plain, variables

    from vcfast._input.general_formula import GeneralFormula  # formulaic is slow to import

    general = GeneralFormula(text, table)
    return general, read_variables(general.variables, table)


def read_variables(names: tuple[str, ...], table: Table) -> Variables:
    return {name: as_covariate(table.column(name)) for name in names}
