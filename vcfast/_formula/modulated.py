"""Terms such as ``smooth(z, by=x)``: a function of z that multiplies x, or each level of x."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from vcfast._formula.plain import PlainEncoder, PlainTerm
from vcfast._formula.terms import Encoder, ModelColumns, Terms, Variables, check_term_count
from vcfast._support.types import Floats


class Modulation(NamedTuple):
    position: int  # of the column that holds z, among those of the formula
    variable: str
    levels: tuple[Any, ...] = ()  # if it is a factor

    def names(self, name: str) -> list[str]:
        return [f"{name}[{level}]" for level in self.levels] or [name]

    def multipliers(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        term = PlainTerm(self.variable, self.variable, levels=self.levels)
        columns = PlainEncoder((term,)).encode(variables, n_rows)
        others = [column for column in columns if column is not None]
        return [1 - sum(others[1:], others[0]), *others] if self.levels else columns


@dataclass(frozen=True)
class ModulatedEncoder:
    """After the terms' own columns come the multipliers, in the order of `Terms.modulated`."""

    base: Encoder
    base_names: tuple[str, ...]
    modulations: tuple[Modulation, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return self.base.variables

    @property
    def levels(self) -> Mapping[str, Sequence[Any]]:
        own = {one.variable: one.levels for one in self.modulations if one.levels}
        return {**own, **self.base.levels}

    @property
    def origins(self) -> list[tuple[int, str]]:
        """For each term, the formula's column that it comes from, and its name."""
        by_position = {one.position: one for one in self.modulations}
        return [
            (position, name)
            for position, own in enumerate(self.base_names)
            for name in (by_position[position].names(own) if position in by_position else [own])
        ]

    def encode(self, variables: Variables, n_rows: int) -> list[Floats | None]:
        return self.expanded(self.base.encode(variables, n_rows), variables, n_rows)

    def expanded(
        self, columns: list[Floats | None], variables: Variables, n_rows: int
    ) -> list[Floats | None]:
        multipliers = [x for one in self.modulations for x in one.multipliers(variables, n_rows)]
        return [*(columns[position] for position, _ in self.origins), *multipliers]


def modulated(
    model: ModelColumns, modulations: list[Modulation], variables: Variables, n_rows: int
) -> ModelColumns:
    if not modulations:
        return model
    encoder, given = (
        ModulatedEncoder(model.encoder, model.terms.names, tuple(modulations)),
        model.terms,
    )
    check_term_count(len(given.names) + sum(len(one.levels[1:]) for one in modulations))
    positions, names = zip(*encoder.origins, strict=True)
    sources, constant, smooth = (
        tuple(own[position] for position in positions)
        for own in (given.sources, given.constant, given.smooth)
    )
    moved = {one.position for one in modulations}
    places = tuple(term for term, position in enumerate(positions) if position in moved)
    terms = Terms(names, sources, constant, smooth, places)
    covariates = encoder.expanded(model.covariates, variables, n_rows)
    return model._replace(terms=terms, covariates=covariates, encoder=encoder)


def argument_name(source: str) -> str:
    """The z of a smooth's formula term."""
    return re.sub(r",\s*by\s*=.*", "", source.removeprefix("smooth(")[:-1])
