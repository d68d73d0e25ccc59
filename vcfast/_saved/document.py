"""A whole fit, to and from the document that its file holds."""

from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._data.distinct import numeric_codes
from vcfast._estimators.contract import CROSS_VALIDATION, EstimateWithErrors, Fitted, GivenRefits
from vcfast._estimators.estimate import with_rows
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.registry import METHODS
from vcfast._estimators.state.tables import Document, array_of
from vcfast._families import FAMILIES
from vcfast._families.base import Family
from vcfast._formula.predictor import Predictor
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._inference.one_fit import FitInference
from vcfast._saved import settings
from vcfast._saved.inference import SavedInference, tests_document
from vcfast._support.errors import warn
from vcfast._support.types import Floats


class Contents(NamedTuple):
    """What a `Fit` is made of."""

    cohort: Cohort
    fitted: Fitted[EstimateWithErrors]
    family: Family
    correlation: WorkingCorrelation | None
    predictor: Predictor
    model: str
    inference: FitInference


class _SavedSearch(NamedTuple):
    criterion: str
    folds: int | None
    candidates: pd.DataFrame

    def table(self) -> pd.DataFrame:
        return self.candidates.copy()


def fit_document(
    contents: Contents, test: Callable[[str, str], HypothesisTest], times: Floats
) -> Document:
    cohort, fitted, family, correlation, predictor, model, inference = contents
    search, centre = fitted.search, with_rows(fitted.centre)
    is_centre = centre is fitted.estimate
    estimate = with_rows(fitted.estimate).saved_state(cohort, times, gives_limits=is_centre)
    if estimate["lone"] or not estimate["can_leave_out"]:
        warn("Some subject alone determines part of the fit, so the file shows their values.")
    searched = None
    if search:
        table = search.table()
        searched = {
            "criterion": search.criterion, "folds": search.folds, "columns": list(table),
            "whole": [kind.kind == "i" for kind in table.dtypes], "table": table.to_numpy(float),
        }  # fmt: skip
    return {
        "written_by": {name: version(name) for name in ("vcfast", "formulaic")},
        "model": model,
        "title": fitted.title,
        "notes": fitted.notes,
        "settings": fitted.settings,
        "data": settings.cohort_document(cohort),
        "method": settings.option_document(fitted.method),
        "family": settings.option_document(family._saved_form()),
        "correlation": settings.option_document(correlation),
        "predictor": vars(predictor)
        | {"encoder": settings.encoder_document(predictor.encoder), "codes": numeric_codes(cohort)},
        "estimate": estimate,
        "search": searched,
        "centre": None if is_centre else centre.saved_state(cohort, times, True),
        "tests": tests_document(test, inference, cohort),
    }


def read_contents(document: Document) -> Contents:
    cohort, search = settings.read_cohort(document["data"]), None
    if given := document["search"]:
        columns = array_of(given["table"], None, len(given["columns"])).T
        kinds = [np.int64 if whole else np.float64 for whole in given["whole"]]
        table = pd.DataFrame(dict(enumerate(map(np.ndarray.astype, columns, kinds))))
        search = _SavedSearch(
            str(given.get("criterion", CROSS_VALIDATION)),
            given["folds"] and int(given["folds"]),
            table.set_axis(list(given["columns"]), axis=1),
        )
    # Format 1 kept the centre of the limits with the search.
    centre = document["centre"] if "centre" in document else given and given["undersmoothed"]
    method = settings.read_option(document["method"], METHODS.values())
    refit = centre and method._load(centre, cohort)
    fitted = Fitted(
        method._load(document["estimate"], cohort),
        method,
        str(document["title"]),
        {
            str(name): {str(term): float(value) for term, value in by_term.items()}
            for name, by_term in document["settings"].items()
        },
        search,
        list(map(str, document["notes"])),
        GivenRefits(refit, refit) if refit else None,
    )
    given, correlation = document["predictor"], document["correlation"]
    predictor = Predictor(
        settings.read_encoder(given["encoder"], cohort.terms),
        settings.read_label(given["time_column"]),
        settings.read_label(given["offset_column"]),
        bool(given["has_offset"]),
        bool(given["takes_matrix"]),
        given["matrix_labels"] and tuple(given["matrix_labels"]),
        settings.read_label(given.get("subject_column")),
        settings.read_label(given.get("weight_column")),
        {str(name): list(map(float, own)) for name, own in dict(given.get("codes", {})).items()},
    )
    return Contents(
        cohort,
        fitted,
        settings.read_option(document["family"], FAMILIES.values()),
        correlation and settings.read_option(correlation, settings.CORRELATIONS),
        predictor,
        str(document["model"]),
        SavedInference(document["tests"], cohort, fitted),
    )
