"""Clusters and strata: finding the independent units, when those are not simply the subjects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import kernels
from vcfast._data.grouping import Grouping, integer_keys
from vcfast._support.errors import InputError, listed
from vcfast._support.types import Indices, Mask
from vcfast._tables.screen import refuse_rows
from vcfast._tables.values import as_numbers, holds_numbers
from vcfast._variance.strata import Strata

LABELS = ("strata", "cluster")  # the roles whose values are ids, as the subject's are
_NOUNS = {"strata": ("stratum", "strata"), "cluster": ("cluster", "clusters")}


class Members(NamedTuple):
    """The subjects of some clusters, in the order of their rows."""

    starts: Indices
    labels: pd.Index


class Clustering(NamedTuple):
    """What a cohort of clusters says of its subjects."""

    name: str
    n_subjects: int
    divide_by_visits: bool
    weighted: bool


class Sampled(NamedTuple):
    units: Grouping
    members: Members | None  # None where the units are the subjects
    strata: pd.Index | None  # of each unit


def outside_domain(domain: pd.Series) -> tuple[Mask, Mask]:
    """The rows that lie outside it, and those of which that is not known."""
    values = as_numbers(domain) if holds_numbers(domain) else None
    if values is None or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        known = domain.dropna()
        example = known.iloc[0] if values is None else known[~known.isin((0, 1))].iloc[0]
        raise InputError(
            f"domain={domain.name!r} must hold True or False for each row, but holds "
            f"{example!s}. Pass a comparison, such as data['age'] >= 65."
        )
    return values == 0, np.isnan(values)


def require_labels(roles: Mapping[str, Any], index: pd.Index) -> None:
    """Dropping such rows would quietly change the design."""
    for role in LABELS:
        if role in roles and (lacking := roles[role].isna().to_numpy()).any():
            subject, (noun, _) = roles["subject"].iloc[int(np.argmax(lacking))], _NOUNS[role]
            problem = f"The {noun} {roles[role].name!r} of subject {str(subject)!r} is missing"
            refuse_rows(lacking, index, problem, "Fill it in, or remove those rows first.")


def find_units(subjects: Grouping, roles: Mapping[str, Any]) -> Sampled:
    """Bring each cluster's subjects together. Clusters' labels are nested in any strata."""
    own = {role: _by_subject(subjects, roles[role], role) for role in LABELS if role in roles}
    if "cluster" not in own:
        return Sampled(subjects, None, own.get("strata"))
    keys = pd.factorize(own["cluster"])[0]
    if "strata" in own:
        keys = pd.factorize(keys + len(keys) * pd.factorize(own["strata"])[0])[0]
    order, starts, labels = subjects
    moved, firsts = kernels.group(keys.astype(np.int64, copy=False), int(keys.max()) + 1)
    if (np.diff(keys) < 0).any():
        visits = np.diff(starts)[moved]
        ends = np.cumsum(visits)
        rows = np.repeat(starts[moved] - (ends - visits), visits)
        rows += np.arange(len(rows))
        order, starts, labels = (
            rows if order is None else order[rows],
            np.r_[0, ends],
            labels[moved],
        )
    names = [own[role][moved[firsts[:-1]]] for role in own]
    clusters = names[0] if len(names) == 1 else pd.MultiIndex.from_arrays(names)
    strata = names[0] if "strata" in own else None
    return Sampled(Grouping(order, starts[firsts], clusters), Members(starts, labels), strata)


def _by_subject(subjects: Grouping, labels: pd.Series, role: str) -> pd.Index:
    order, starts, names = subjects
    keys = integer_keys(labels) if order is None else integer_keys(labels)[order]
    changes = keys[1:] != keys[:-1]
    changes[starts[1:-1] - 1] = False
    if changes.any():
        rows = int(np.argmax(changes)) + np.arange(2)
        subject = names[int(np.searchsorted(starts, rows[0], side="right")) - 1]
        raise in_two(subject, labels.iloc[rows if order is None else order[rows]], role)
    firsts = starts[:-1] if order is None else order[starts[:-1]]
    return pd.Index(labels.array.take(firsts), name=labels.name, tupleize_cols=False)


def in_two(subject: object, labels: pd.Series, role: str) -> InputError:
    noun, plural = _NOUNS[role]
    return InputError(
        f"Subject {str(subject)!r} is in two {plural} of {labels.name!r}: {listed(labels[:2])}. If "
        f"these are different subjects, make their ids unique across {plural}. Otherwise give the "
        f"subject one {noun}, such as the first."
    )


def sampled_units(roles: Mapping[str, Any], rows: Mask) -> pd.MultiIndex:
    """The distinct pairs of stratum and unit in some rows."""
    columns = [roles["strata"], roles.get("cluster", roles["subject"])]
    pairs = pd.DataFrame({k: column.array[rows] for k, column in enumerate(columns)})
    return pd.MultiIndex.from_frame(pairs.dropna().drop_duplicates())


def count_by_stratum(found: Sampled | None, left_out: pd.MultiIndex | None) -> pd.DataFrame:
    """The units `present` and `absent`. Counts of separate units add up."""
    strata = pd.Index([]) if found is None or found.strata is None else found.strata
    counts: dict[str, pd.Series] = {"present": strata.value_counts(sort=False)}
    counts["absent"] = counts["present"] * 0
    if left_out is not None:
        if found is not None:
            present = pd.MultiIndex.from_arrays([strata, found.units.labels.get_level_values(-1)])
            left_out = left_out[~left_out.isin(present)]
        counts["absent"] = left_out.get_level_values(0).value_counts(sort=False)
    by_name = {name: own.set_axis(own.index.astype(object)) for name, own in counts.items()}
    return pd.concat(by_name, axis=1, sort=False).fillna(0)


def add_counts(first: pd.DataFrame | None, second: pd.DataFrame | None) -> pd.DataFrame | None:
    if first is None or second is None:
        return second if first is None else first
    return pd.concat([first, second]).groupby(level=0, sort=False).sum()


def strata_of(counts: pd.DataFrame, name: str, unit: str) -> tuple[Strata, pd.Index]:
    """Those in which any unit is present, with their labels."""
    counts = counts[counts["present"] > 0]
    sampled = counts.sum(axis=1)
    if len(lonely := sampled.index[sampled == 1]):
        raise InputError(
            f"The {_NOUNS['strata'][len(lonely) > 1]} {listed(lonely)} of {name!r} "
            f"{'each have' if len(lonely) > 1 else 'has'} one {unit}, which shows no variation. "
            "Merge such a stratum with a similar one. To study part of a survey, pass all of it, "
            "and mark the part with domain=."
        )
    return Strata(name, sampled.to_numpy(float), counts["present"].to_numpy(float)), counts.index
