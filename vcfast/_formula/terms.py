"""The columns of a model, and the interface of the formulas that make them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import pandas as pd

from vcfast._formula.tally import Tally
from vcfast._support.errors import InputError, listed, suggestion
from vcfast._support.limits import MAX_TERMS, check_limit
from vcfast._support.types import Floats

Variables: TypeAlias = Mapping[str, Floats | pd.Categorical]


@dataclass(frozen=True)
class Terms:
    """One name for each column of the model."""

    names: tuple[str, ...]
    sources: tuple[str, ...]  # the formula term behind each: "arm" for "arm[T.b]"
    constant: tuple[bool, ...]
    smooth: tuple[bool, ...]  # a function of its own variable, not a coefficient of it
    modulated: tuple[int, ...] = ()  # the smooths that multiply a covariate
    uncentred: tuple[int, ...] = ()  # those of them whose level no other term can take up

    def __post_init__(self) -> None:
        if not self.names:
            raise InputError("The model has no terms.")
        check_term_count(len(self.names))
        repeated = {name for name in self.names if self.names.count(name) > 1}
        if repeated:
            raise InputError(f"More than one term is named {listed(sorted(repeated))}. Rename one.")

    @property
    def curves(self) -> list[int]:
        return [index for index in self.functions if not self.smooth[index]]

    @property
    def smooths(self) -> list[int]:
        return [index for index, smooth in enumerate(self.smooth) if smooth]

    @property
    def centred(self) -> list[int]:
        return [index for index in self.smooths if index not in self.uncentred]

    @property
    def column_names(self) -> list[str]:
        """Of the encoded columns."""
        return [*self.names, *(self.names[term] for term in self.modulated)]

    def multiplier_of(self, term: int) -> int | None:
        """Where a smooth's covariate stands among the encoded columns, if it has one."""
        return len(self.names) + self.modulated.index(term) if term in self.modulated else None

    @property
    def functions(self) -> list[int]:
        """The curves and the smooths."""
        return [index for index, constant in enumerate(self.constant) if not constant]

    @property
    def constants(self) -> list[int]:
        return [index for index, constant in enumerate(self.constant) if constant]

    @property
    def testable(self) -> list[str]:
        """Each column, and each factor."""
        return list(dict.fromkeys(self.names + self.sources))

    def find(self, name: object) -> list[int]:
        """The column of this name, or all the columns of a formula term such as a factor."""
        for labels in (self.names, self.sources):
            found = [index for index, label in enumerate(labels) if label == name]
            if found:
                return found
        raise InputError(f"The model has no term {name!r}. {suggestion(name, self.testable)}")


def check_term_count(count: int, cause: str = "") -> None:
    check_limit(count, MAX_TERMS, f"terms{cause}", "Use fewer terms, or merge levels.")


def both_curve_and_constant(name: str) -> InputError:
    return InputError(
        f"The terms {name!r} and 'const({name})' are collinear, since a curve includes every "
        "constant. Keep one of them."
    )


def one_level(term: object) -> InputError:
    return InputError(f"The term '{term}' has one level in the rows used. Remove it.")


def unknown_levels(factor: str, unknown: Iterable[object], known: Iterable[object]) -> InputError:
    return InputError(
        f"{factor!r} has the level {listed(unknown)}, which the model does not know. Its levels "
        f"are {listed(known)}."
    )


class Encoder(Protocol):
    """Makes the fitted model's covariates from new data. None stands for the intercept.

    A smooth's column is its own variable. Any that multiply smooths follow the terms' columns.
    """

    @property
    def variables(self) -> tuple[str, ...]: ...

    @property
    def levels(self) -> Mapping[str, Sequence[Any]]:
        """Of each factor, by its expression."""

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]: ...


class ModelColumns(NamedTuple):
    response_name: str
    response: Floats | pd.Categorical
    terms: Terms
    covariates: list[Floats | None]
    encoder: Encoder


class Formula(Protocol):
    @property
    def variables(self) -> tuple[str, ...]: ...

    @property
    def possible_factors(self) -> set[str]:
        """The covariates that it takes as they are or inside C(), and does no arithmetic with."""

    def evaluate(self, variables: Variables, n_rows: int) -> ModelColumns: ...

    @property
    def learns(self) -> bool:
        """Whether, factor columns aside, what it makes of a row depends on the other rows."""

    def tally(self, variables: Variables, n_rows: int) -> Tally:
        """What it learns from one batch."""

    def settled(self, tally: Tally) -> "Formula":
        """The formula that evaluates any batch with what it has learnt from all."""
