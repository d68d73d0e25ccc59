"""The function that scans markers."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcfast._data.stream.source import is_batched
from vcfast._estimators.contract import Method
from vcfast._estimators.gee.correlation import WorkingCorrelation
from vcfast._estimators.spline.method import require_splines
from vcfast._families.base import Family
from vcfast._result.plan import Plan
from vcfast._scan.files import from_file
from vcfast._scan.markers import Markers, from_array, from_table
from vcfast._scan.result import Scan
from vcfast._scan.scanner import Scanner
from vcfast._scan.statistics import HOLDS_CODE, Tests
from vcfast._scan.study import Study
from vcfast._support.blas import serial_blas
from vcfast._support.errors import InputError, is_real, warn


@serial_blas
def scan(
    formula: str,
    data: Any,
    markers: Any,
    *,
    subject: Any,
    time: Any,
    ids: Any = None,
    missing_dosage: float | None = None,
    method: Method | None = None,
    weights: str = "auto",
    sample_weight: Any = None,
    family: str | Family = "gaussian",
    correlation: str | WorkingCorrelation = "independence",
    offset: Any = None,
    cluster: Any = None,
    strata: Any = None,
    domain: Any = None,
    period: Any = None,
    missing: str = "drop",
    threads: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Scan:
    """Test whether each of many subject-level markers changes the course of a response.

    The model is fitted once, without any marker. Each marker then gets robust score tests of the
    curve that it would add: for any effect, for a constant shift, and for an effect that varies in
    time. A saddlepoint approximation keeps small p-values valid for rare markers and for skewed or
    rare responses.

    Parameters
    ----------
    formula : str
        The model without markers, such as ``"y ~ age + sex + const(pc1)"``.
    data : table
        A table in memory, with one row per visit in any order. Subjects who have no row of markers
        are left out, and are listed in :attr:`Scan.unmatched`.
    markers : table, matrix or path
        One row for each subject, in any order, and one column for each marker, of any numeric
        type. A table or Parquet file has the subjects' ids as its pandas index, or in a column
        with the name of `subject`. A PLINK ``.bed`` or ``.pgen`` file needs the extra
        ``genetics``, and is matched by IID. A missing value takes the marker's mean.
    subject : column name or array_like
        The subject that each row of `data` belongs to.
    time : column name or array_like
        The time of each row, as numbers, dates or durations.
    ids : array_like, optional
        The subject of each row of `markers`. A matrix needs them, and its columns are named
        ``m0``, ``m1`` and so on.
    missing_dosage : float, optional
        A code that stands for a missing value in the markers, such as -9. NaN, nulls and masked
        values always do. It does not apply to PLINK files, which have their own.
    method : SmoothingSpline or RegressionSpline, optional
        The estimator of the model's curves, as in :func:`fit`.
    weights : {"auto", "subject", "observation"}, optional
        How the rows are weighted, as in :func:`fit`.
    sample_weight : column name or array_like, optional
        Further weights, which multiply those of `weights`. Rows of weight zero count as absent.
    family : str or family object, optional
        The family of the response, as in :func:`fit`. It is Gaussian by default.
    correlation : str or correlation object, optional
        The working correlation within a subject, as in :func:`fit`. The tests are valid under a
        wrong one, and have more power under a good one, such as ``"mixed"``.
    offset : column name or array_like, optional
        A known part of the linear predictor, such as the logarithm of an exposure.
    cluster : column name or array_like, optional
        The family or other group of each row, where subjects within one are not independent.
    strata : None
        Survey strata are not supported. To allow for them, add them to the formula as a factor.
    domain : column name or array_like, optional
        True for the rows to use.
    period : float, duration or str, optional
        Makes time cyclic with this length, as in :func:`fit`.
    missing : {"drop", "raise"}, optional
        Whether a row of `data` that lacks a value in any column used is dropped (the default) or
        raises an exception.
    threads : int, optional
        The number of threads, by default all that the process may use. The result does not depend
        on it.
    client : distributed.Client, optional
        A Dask cluster on which to test the markers, with the same result. Its workers must be able
        to read a file of markers at the same path.
    progress : bool, optional
        Whether to show a progress bar during long work. By default it shows only on a terminal.

    Returns
    -------
    Scan
        The tests, with methods that tabulate and plot them, and that fit any one marker in full.

    Raises
    ------
    VcfastError
        If the data or an option cannot be used, or the model cannot be fitted. A marker that
        cannot be tested raises nothing, and gets NaN and a reason.

    See Also
    --------
    fit_many : Fit one model to many outcomes.

    Examples
    --------
    >>> import numpy as np, pandas as pd, vcfast as vc
    >>> data = vc.datasets.cohort(300).data
    >>> genotypes = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.3, (300, 100)))
    >>> genotypes = genotypes.add_prefix("rs").set_index(data["id"].unique())
    >>> data["y"] += genotypes["rs7"][data["id"]].to_numpy() * np.sin(2 * np.pi * data["t"])
    >>> scan = vc.scan("y ~ x1 + x2 + x3", data, genotypes, subject="id", time="t")
    >>> scan.tests().query("qvalue < 0.01")["marker"].tolist()
    ['rs7']
    """
    plan = Plan(method, weights, family, correlation, missing, threads, progress, period)
    roles = {"subject": subject, "time": time, "sample_weight": sample_weight, "offset": offset}
    roles |= {"cluster": cluster, "strata": strata, "domain": domain}
    if not (client is None or all(hasattr(client, name) for name in ("submit", "nthreads"))):
        raise InputError(f"client must be a distributed.Client, not {client!r}.")
    opened = open_markers(markers, subject, ids)
    scanner = scanner_of(formula, data, opened, roles, plan, missing_dosage)
    return scan_of(scanner, scanner.blocks(client))


def open_markers(markers: Any, subject: Any, ids: Any = None) -> Markers:
    name = subject if np.isscalar(subject) else getattr(subject, "name", None)
    if isinstance(markers, str | os.PathLike):
        if ids is not None:
            raise InputError("ids does not apply to a file of markers, which has its own.")
        return from_file(Path(markers).expanduser(), name)
    if is_batched(markers):
        raise InputError("For markers on a Dask cluster, pass the path of their file, and client=.")
    is_table = isinstance(markers, Mapping | pd.Series) or hasattr(markers, "columns")
    return from_table(markers, name, ids) if is_table else from_array(markers, ids)


@serial_blas
def scanner_of(
    formula: str,
    data: Any,
    markers: Markers,
    roles: Mapping[str, Any],
    plan: Plan,
    missing_dosage: float | None,
) -> Scanner:
    """With the model fitted, and no marker tested yet."""
    require_splines(plan.method, "scan")
    if roles.get("strata") is not None:
        raise InputError(
            "scan does not support strata, since a marker whose frequency differs between them "
            "would seem to have an effect. Add them to the formula as a factor, keep any "
            "sample_weight, and give each cluster a label that no other stratum uses."
        )
    if is_batched(data):
        raise InputError("scan does not support visits in batches. Load them into a DataFrame.")
    if not (missing_dosage is None or is_real(missing_dosage)):
        raise InputError(f"missing_dosage must be a number, not {missing_dosage!r}.")
    if missing_dosage is not None and markers.reader.code is not None:
        raise InputError("missing_dosage does not apply to PLINK files, which have their own code.")
    study, options = Study(formula, data, roles, plan, markers), plan.options
    return Scanner(study, markers, missing_dosage, options.threads, options.progress)


def scan_of(scanner: Scanner, blocks: Iterable[Tests]) -> Scan:
    scan = Scan._of(scanner, blocks)
    if count := np.count_nonzero(scan._tests.reason == HOLDS_CODE):
        warn(
            f"{count:,} markers were not tested, because they look like genotypes with a code such "
            "as -9 or -127 for missing ones. Give that code as missing_dosage."
        )
    return scan
