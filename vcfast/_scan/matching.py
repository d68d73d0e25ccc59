"""Finding each subject's row of the markers, by id."""

from typing import Any

import numpy as np
import pandas as pd

from vcfast._scan.markers import Markers
from vcfast._support.errors import InputError, is_integer, is_real, listed
from vcfast._support.types import Indices


def marker_rows(subjects: pd.Index, markers: Markers) -> Indices:
    """For each of some distinct subjects, or -1. Where one side holds numbers and the other text,
    the number 7 is the text "7", and not "007"."""
    ids = markers.ids
    if markers.families is not None and isinstance(subjects[0], tuple):
        ids = pd.MultiIndex.from_arrays([markers.families, ids])
    known, wanted = (_comparable(one) for one in (ids, subjects))
    if known.dtype != wanted.dtype or known.dtype == object:
        known, wanted = _as_text(ids), _as_text(subjects)
    is_repeated = known.duplicated(keep=False)
    if (clashes := is_repeated & known.isin(wanted)).any():
        pairs = " For pairs of FID and IID, pass subject=pandas.MultiIndex.from_frame(...)."
        raise InputError(
            f"The markers have several rows for subject {listed(ids[clashes].unique(), 3)}. Keep "
            f"one.{pairs if markers.families is not None else ''}"
        )
    found = known[~is_repeated].get_indexer(wanted)
    rows = np.r_[np.flatnonzero(~is_repeated), -1][found]
    if (rows < 0).all():
        raise InputError(
            f"No subject has a row of markers. The data's ids are {listed(subjects[:3])} and so "
            f"on, and the markers' are {listed(ids[:3])}."
        )
    if (rows < 0).any() and _are_positions(ids):
        raise InputError(
            f"The markers' index counts their rows from 0, and lacks subject "
            f"{listed(subjects[rows < 0][:1])}. Markers are matched by id, so index them by the "
            "subjects' ids, or pass ids=."
        )
    return rows


def _are_positions(ids: pd.Index) -> bool:
    return isinstance(ids, pd.RangeIndex) and ids.name is None and (ids.start, ids.step) == (0, 1)


def _comparable(ids: pd.Index) -> pd.Index:
    """Categories and tuples are compared as text."""
    is_plain = not isinstance(ids, pd.MultiIndex | pd.CategoricalIndex)
    return ids if is_plain else pd.Index(ids.tolist(), dtype=object, tupleize_cols=False)


def _as_text(ids: pd.Index) -> pd.Index:
    return pd.Index([_text(label) for label in ids.tolist()], dtype=object)


def _text(label: Any) -> str | None:
    if isinstance(label, str):
        return label
    if isinstance(label, tuple):
        return "\0".join(str(_text(part)) for part in label)
    if pd.isna(label):
        return None
    is_whole = is_integer(label) or (is_real(label) and float(label).is_integer())
    return str(int(label) if is_whole else label)
