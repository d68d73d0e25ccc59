"""The kinds of standard error that a caller may ask for."""

from typing import TypeAlias

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import EstimateWithErrors, Kind
from vcfast._estimators.gee.surface import CovarianceSurface
from vcfast._inference.bootstrap import Bootstrap
from vcfast._support.errors import InputError, choose
from vcfast._variance.kinds import DEFAULT_KIND, ROBUST_KINDS

ErrorKind: TypeAlias = str | Bootstrap | CovarianceSurface | None


def resolved(kind: ErrorKind, estimate: EstimateWithErrors, cohort: Cohort) -> Kind:
    if isinstance(kind, Bootstrap):
        return kind
    if isinstance(kind, CovarianceSurface):
        _require_valid(choose("se", "covariance", estimate.error_kinds), cohort)
        return kind._standardized(cohort)
    name = choose(
        "se", DEFAULT_KIND if kind is None else kind, (*estimate.error_kinds, "bootstrap")
    )
    _require_valid(name, cohort)
    return Bootstrap() if name == "bootstrap" else name


def _require_valid(name: str, cohort: Cohort) -> None:
    if (cohort.clustering or cohort.strata) and name not in {*ROBUST_KINDS, "bootstrap", "model"}:
        raise InputError(
            f"se={name!r} assumes a simple sample of independent subjects, so it is not supported "
            "with cluster= or strata=. Use 'jackknife', 'sandwich' or 'bootstrap'."
        )
    if name == "covariance" and cohort.period:
        raise InputError("se='covariance' is not supported with period=. Use the jackknife.")
