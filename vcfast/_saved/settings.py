"""The description of a fit, to and from plain values: its data, options and formula."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from vcfast._data.clusters import Clustering
from vcfast._data.cohort import Cohort
from vcfast._data.store import ABSENT
from vcfast._data.timescale import TimeScale
from vcfast._data.units import Units
from vcfast._estimators.gee.correlation import AR1, Exchangeable, Serial, Unstructured
from vcfast._estimators.gee.surface import CovarianceSurface
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.state import basis_document, read_basis
from vcfast._estimators.spline.surface import Surface
from vcfast._estimators.state.tables import Document, array_of
from vcfast._formula.modulated import ModulatedEncoder, Modulation
from vcfast._formula.plain import PlainEncoder, PlainTerm
from vcfast._formula.terms import Encoder, Terms
from vcfast._support.errors import choose, is_integer, is_real, whole_number
from vcfast._variance.strata import Strata

CORRELATIONS = (Exchangeable, AR1, Serial, Unstructured, Mixed)


def option_document(option: Any) -> Document | None:
    """Public classes go by their public names and fields."""
    if isinstance(option, CovarianceSurface):
        surface = vars(option._surface) | {"basis": basis_document(option._surface.basis)}
        return {"class": "CovarianceSurface", "timescale": vars(option._timescale), **surface}
    if option is None:
        return None
    return {"class": type(option).__name__} | {
        f.name: getattr(option, f.name) for f in fields(option)
    }


def read_option(document: Document, classes: Collection[type]) -> Any:
    settings = dict(document)
    name = settings.pop("class")
    if name == "CovarianceSurface" and classes == CORRELATIONS:
        timescale, basis = (
            read_timescale(settings.pop("timescale")),
            read_basis(settings.pop("basis")),
        )
        surface = Surface(basis, **settings)
        for array, rank in [
            (surface.eigenvalues, 1),
            (surface.functions, 2),
            (surface.variances, 1),
        ]:
            array_of(array, *[basis.size] * rank)
        return CovarianceSurface(surface, timescale)
    return {kind.__name__: kind for kind in classes}[name](**settings)


def read_timescale(document: Document) -> TimeScale:
    choose("kind", document["kind"], ("numbers", "dates", "durations"))
    period = document.get("period")
    if not (period is None or (is_real(period) and 0 < period < np.inf)):
        raise ValueError("its period is not a positive number")
    timescale = TimeScale(str(document["name"]), document["kind"], document["origin"], period)
    timescale.decode(np.zeros(1))
    return timescale


def cohort_document(cohort: Cohort) -> Document:
    names = "response_name", "divide_by_visits", "weighted"
    ranges = "time_range", "shown_range", "argument_ranges"
    counts = "n_rows", "n_subjects", "n_dropped"
    return {
        **{name: getattr(cohort, name) for name in (*names, *ranges, *counts)},
        **{name: vars(getattr(cohort, name)) for name in ("terms", "units", "timescale")},
        "clustering": cohort.clustering and cohort.clustering._asdict(),
        "strata": cohort.strata and cohort.strata._asdict(),
        "domain": cohort.domain,
        "clock_range": cohort.clock_range,
    }


def read_cohort(document: Document) -> Cohort:
    terms, units = Terms(**document["terms"]), Units(**document["units"])
    size, ranges = len(terms.names), dict(document["argument_ranges"])
    array_of(units.mixing, size, size)
    for array in (units.offset, units.intercept, units.covariate_scales):
        array_of(array, size)
    agree = {len(terms.sources), len(terms.constant), len(terms.smooth)} == {size}
    agree &= set(terms.uncentred) <= set(terms.modulated) <= set(ranges) == set(terms.smooths)
    named = all(isinstance(name, str) for name in terms.names + terms.sources)
    whole, shown = document["time_range"], document.get("shown_range")
    rising = all(-np.inf < a < b < np.inf for a, b in [whole, shown or whole, *ranges.values()])
    if not (agree and named and rising and set(units.centred) <= set(range(size))):
        raise ValueError("its terms are inconsistent")
    n_rows, n_subjects, n_dropped = (
        whole_number(name, document[name], least, 2**63)
        for name, least in {"n_rows": 2, "n_subjects": 2, "n_dropped": 0}.items()
    )
    return Cohort(
        ABSENT, terms, units, read_timescale(document["timescale"]), document["time_range"], ranges,
        str(document["response_name"]), divide_by_visits=bool(document["divide_by_visits"]),
        weighted=bool(document["weighted"]), threads=1, progress=False, n_rows=n_rows,
        n_subjects=n_subjects, n_dropped=n_dropped, shown_range=shown, **_read_sampling(document),
    )  # fmt: skip


def _read_sampling(document: Document) -> dict[str, Any]:
    clustering, strata, domain = (document.get(key) for key in ("clustering", "strata", "domain"))
    if clustering:
        count = whole_number("n_subjects", clustering["n_subjects"], 2, 2**63)
        flags = bool(clustering["divide_by_visits"]), bool(clustering["weighted"])
        clustering = Clustering(str(clustering["name"]), count, *flags)
    if strata:
        sampled = array_of(strata["sampled"], None)
        strata = Strata(str(strata["name"]), sampled, array_of(strata["present"], len(sampled)))
        if not (np.isfinite([sampled, strata.present]).all() and (sampled >= 2).all()):
            raise ValueError("its strata are inconsistent")
    ends = document.get("clock_range")
    return {
        "clustering": clustering, "strata": strata, "domain": domain and str(domain),
        "clock_range": ends and (float(ends[0]), float(ends[1])),
    }  # fmt: skip


def encoder_document(encoder: Encoder) -> Document:
    if isinstance(encoder, PlainEncoder):
        return {"plain": [term._asdict() for term in encoder.terms]}
    if isinstance(encoder, ModulatedEncoder):
        modulations = [one._asdict() for one in encoder.modulations]
        return encoder_document(encoder.base) | {
            "names": encoder.base_names,
            "modulations": modulations,
        }
    from vcfast._formula.stored import stored_form  # formulaic is slow to import

    return {"general": stored_form(encoder)}


def read_encoder(document: Mapping[str, Any], terms: Terms) -> Encoder:
    if "plain" in document:
        encoder = PlainEncoder(tuple(PlainTerm(**term) for term in document["plain"]))
        if [name for term in encoder.terms for name in term.names] != list(terms.names):
            raise ValueError("its formula does not make its terms")
        return encoder
    from vcfast._formula.stored import StoredEncoder

    base = StoredEncoder(**document["general"], names=document.get("names", terms.names))
    if not terms.modulated:
        return base
    modulations = tuple(Modulation(**one) for one in document["modulations"])
    whole = ModulatedEncoder(base, base.names, modulations)
    positions, names = zip(*whole.origins, strict=True)
    moved = {one.position for one in modulations if one.variable in base.variables}
    if names != terms.names or [at in moved for at in positions].count(True) != len(
        terms.modulated
    ):
        raise ValueError("its formula does not make its terms")
    return whole


def read_label(label: Any) -> Any:
    if not (label is None or isinstance(label, str | float) or is_integer(label)):
        raise ValueError("a column's name is neither text nor a number")
    return label
