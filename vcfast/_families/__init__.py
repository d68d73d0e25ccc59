"""The distributions of the response. Each is one file, and one entry here."""

from vcfast._families.base import Family
from vcfast._families.binomial import Binomial
from vcfast._families.gamma import Gamma
from vcfast._families.gaussian import Gaussian
from vcfast._families.negative_binomial import NegativeBinomial
from vcfast._families.poisson import Poisson
from vcfast._support.errors import choose

FAMILIES: dict[str, type[Family]] = {
    kind._name: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma)
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    return FAMILIES[choose("family", family, tuple(FAMILIES))]()
