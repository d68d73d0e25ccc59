"""The report of a scan."""

import numpy as np
import pandas as pd

from vcfast._result.summary import Summary
from vcfast._scan.scanner import Scanner
from vcfast._scan.statistics import REASONS, Tests
from vcfast._support.types import Floats

PVALUES = {"pvalue": "any effect", "pvalue_level": "shift", "pvalue_varying": "varying effect"}
TITLE = "Marker scan"
MOST_SHOWN = 5


def inflation(pvalues: Floats) -> float:
    from scipy.special import chdtri

    tested = pvalues[~np.isnan(pvalues)]
    return float(chdtri(1, np.median(tested)) / chdtri(1, 0.5)) if len(tested) else np.nan


def report(scanner: Scanner, tests: Tests) -> Summary:
    fit, study, n_subjects = scanner.null_fit, scanner.study, scanner.model.n_subjects
    cohort, counts = fit._cohort, np.bincount(tests.reason, minlength=len(REASONS))
    clusters = f" in {cohort.n_subjects:,} clusters" if cohort.clustering else ""
    dropped = f" ({cohort.n_dropped:,} more dropped for missing values)" if cohort.n_dropped else ""
    factors = {label: inflation(getattr(tests, name)) for name, label in PVALUES.items()}
    n_incomplete = int(np.count_nonzero(tests.n_missing))
    facts = {
        "Model": study.description,
        "Data": f"{cohort.n_rows:,} rows of {n_subjects:,} subjects{clusters}{dropped}",
        "Subjects": f"{study.n_matched:,} matched; {len(study.without_markers):,} in the data have "
        f"no markers; {len(scanner.markers.ids) - study.n_matched:,} with markers have no data",
        "Markers": f"{counts[0]:,} tested, of {counts.sum():,}",
        "Missing": f"{tests.n_missing.sum():,} values of {n_incomplete:,} "
        f"marker{'s' * (n_incomplete != 1)} took the marker's mean",
        "Inflation": ", ".join(f"{value:.3f} ({label})" for label, value in factors.items()),
    }
    best = np.argsort(tests.pvalue, kind="stable")[: min(MOST_SHOWN, counts[0])]
    columns = {name: getattr(tests, name)[best] for name in (*PVALUES, "shift", "mean")}
    names = scanner.markers.about["marker"].iloc[best].map(str).tolist()
    strongest = pd.DataFrame(columns, index=names).map("{:.3g}".format)
    tables = {"The smallest p-values": strongest} if len(best) else {}
    notes = [
        f"{count:,} not tested: {reason}."
        for count, reason in zip(counts[1:], REASONS[1:], strict=True)
        if count
    ]
    notes += fit._fitted.notes
    return Summary._of(TITLE, facts, tables, notes)
