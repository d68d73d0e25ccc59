import pickle
import threading
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import vcfast as vc
from tests.data.stream.cases import CASES, FOLDS, assert_same_as_in_memory, varied_cohort
from tests.helpers import TIMES, assert_close, assert_same_fit, fit
from vcfast._data.stream import parquet
from vcfast._data.stream.parquet import ParquetSource


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_VALUES", 1500)
    monkeypatch.setattr(parquet, "KEPT_VALUES", 0)


@pytest.fixture
def save(tmp_path):
    def write(*parts):
        for number, part in enumerate(parts):
            part.to_parquet(tmp_path / f"part.{number}.parquet", index=False, row_group_size=170)
        return tmp_path if len(parts) > 1 else tmp_path / "part.0.parquet"

    return write


@pytest.fixture
def reads(monkeypatch):
    """The columns of each pass over the files."""
    passes, chunks = [], parquet.ParquetSource._chunks
    monkeypatch.setattr(
        parquet.ParquetSource, "_chunks", lambda self, c: passes.append(c) or chunks(self, c)
    )
    return passes


@pytest.mark.parametrize("name", CASES)
def test_a_folder_gives_the_fit_in_memory(save, name):
    data = varied_cohort()
    assert_same_as_in_memory(save(data[:333], data[:0], data[333:]), data, **CASES[name])


def test_an_estimated_serial_correlation_uses_the_same_sample(save, monkeypatch):
    monkeypatch.setattr("vcfast._estimators.gee.likelihood.MOST_ROWS", 1)
    data = varied_cohort(130)
    options = {"correlation": "serial", "formula": "y ~ x1"}
    assert_same_fit(fit(save(data), **options), fit(data, **options), 1e-6)


@pytest.mark.parametrize("discrete", [False, True])
def test_many_subjects_get_the_same_folds_and_sample(save, monkeypatch, discrete):
    monkeypatch.setattr(parquet, "BATCH_VALUES", 40_000)
    monkeypatch.setattr("vcfast._data.folds.MOST_SORTED", 1000)
    data = vc.datasets.cohort(2500, visits=(4, 4)).data
    if discrete:
        data = data.assign(t=data.index % 4, y=1.0 * (data["y"] > 0), early=1)
    options = {"method": vc.SmoothingSpline(cv=4), "formula": "y ~ x1"}
    result = assert_same_as_in_memory(save(data), data.assign(early=1), **options)
    assert result._cohort.fold_assignment.by_hash != discrete


def test_halved_steps(save):
    data, options = varied_cohort(), {"formula": "z ~ x2", "family": vc.Gamma("inverse")}
    assert_close(fit(save(data), **options).se(), fit(data, **options).se(), 1e-8)


def test_the_covariance_surface(save):
    data = varied_cohort()
    actual, expected = fit(save(data)), fit(data)
    assert_close(actual.se(TIMES, "covariance"), expected.se(TIMES, "covariance"))
    assert_close(actual.covariance("cv").covariance(), expected.covariance("cv").covariance())


def test_only_the_columns_needed_are_read_in_a_few_passes(save, reads):
    path = save(varied_cohort(1500))  # where no subject can hold much of a term
    fit(path).se(kind="sandwich")
    assert [set(columns) for columns in reads] == [{"id", "t", "y", "x1", "x2", "x3"}] * 3
    reads.clear()
    fit(path, FOLDS).band()
    assert len(reads) == 4


@pytest.mark.parametrize("name", ["penalty by folds", "missing", "counts"])
def test_a_small_source_is_kept_and_gives_the_same_bits(save, reads, monkeypatch, name):
    data = varied_cohort()
    path = save(data[:333], data[333:])
    expected = fit(path, **CASES[name]).band(TIMES)
    monkeypatch.setattr(parquet, "KEPT_VALUES", 10 * len(data))
    reads.clear()
    result = fit(path, **CASES[name])
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(result.band(TIMES), expected, check_exact=True)
    assert len(reads) == (2 if name == "missing" else 1)  # a factor's levels come first
    pd.testing.assert_frame_equal(copy.band(TIMES), expected, check_exact=True)
    assert len(reads) > 2


def test_columns_that_the_formula_makes_count_against_what_is_kept(save, monkeypatch):
    data = varied_cohort()
    monkeypatch.setattr(parquet, "KEPT_VALUES", 4 * len(data))
    assert fit(save(data), formula="y ~ x2")._cohort.store.kept
    assert not fit(save(data), formula="y ~ x2 + I(x2**2) + I(x2**3)")._cohort.store.kept


@pytest.mark.parametrize(
    "labels",
    [
        lambda ids: 2**62 - ids,
        lambda ids: ids.map("{:x}".format),
        lambda ids: ids.map("{:x}".format).astype("category"),
        lambda ids: (ids * 7919 % 101).where(ids.index % 11 > 0),
        lambda ids: ids.clip(20, 70),  # two subjects that fill several batches
    ],
)
def test_subjects_that_span_batches_and_files_count_once(save, labels):
    data = varied_cohort()
    data["id"] = labels(data["id"])
    parts = [data[start : start + 71] for start in range(0, len(data), 71)]
    actual, expected = fit(save(*parts)), fit(data)
    assert (actual.n_subjects, actual.n_dropped) == (expected.n_subjects, expected.n_dropped)
    assert_same_fit(actual, expected, 1e-9)


def in_waves(data):
    return [data[data["t"] < 0.5], data[data["t"] >= 0.5]]


def with_ids(convert):
    return lambda data: [part.assign(id=convert(part["id"])) for part in in_waves(data)]


SPLITS = {
    "a file a wave": in_waves,
    "row groups of one file": lambda data: [pd.concat(in_waves(data))],
    "shuffled rows": lambda data: [data.sample(frac=1, random_state=0)],
    "one late row": lambda data: [data[1:], data[:1]],
    "text": with_ids(lambda ids: ids.map("{:x}".format)),
    "categories of each file's own": with_ids(lambda ids: ids.astype(str).astype("category")),
    "tuples": with_ids(lambda ids: ids.map(lambda i: divmod(i, 7))),
    "missing ids": with_ids(lambda ids: ids.where(ids.index % 11 > 0)),
    "integers, then floats that are not all whole": lambda data: [
        data[1:-3],
        pd.concat([data[:1], data[-3:].assign(id=0.5)]),
    ],
}


@pytest.mark.parametrize("split", SPLITS)
def test_a_subject_whose_rows_lie_apart_is_one_subject(save, split):
    parts = SPLITS[split](varied_cohort())
    actual, expected = fit(save(*parts)), fit(pd.concat(parts))
    assert (actual.n_subjects, actual.n_dropped) == (expected.n_subjects, expected.n_dropped)
    assert_same_fit(actual, expected, 1e-9)


def test_regrouped_rows_keep_their_levels_folds_and_numbers(save):
    data = varied_cohort()
    path = save(*in_waves(data))
    result = assert_same_as_in_memory(path, data, **CASES["levels and means"])
    assert_close(pickle.loads(pickle.dumps(result)).cv_score(4), result.cv_score(4))
    late = pd.concat(in_waves(data), ignore_index=True)
    with pytest.raises(vc.InputError, match="infinite at row 700"):
        fit(save(late[:400], late[400:].assign(y=late["y"].where(late.index != 700, np.inf))))


def test_row_groups_do_not_split_subjects_when_a_column_is_categorical(save, monkeypatch):
    """The ids alone would be read as one batch, but with the factor a row group at a time."""
    monkeypatch.setattr(parquet, "BATCH_VALUES", 4 * 1000)
    data = varied_cohort()
    result = fit(save(pd.concat(in_waves(data))), formula="y ~ site")
    assert_same_fit(result, fit(data, formula="y ~ site"), 1e-9)


def test_no_room_to_regroup(save, monkeypatch, tmp_path):
    path = save(*in_waves(varied_cohort()))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(vc.InputError, match=r"TMPDIR.*sort the data by 'id'"):
        fit(path)


def test_a_pickled_fit_reads_the_file_again_and_notices_an_edit(save):
    data = varied_cohort()
    result = fit(save(data))
    assert_close(pickle.loads(pickle.dumps(result)).se(), fit(data).se())
    save(data.assign(y=data["y"].where(data.index != 500, 0.0)))
    with pytest.raises(vc.InputError, match="have changed since"):
        result.se()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda path: fit(path).residuals, "Fit.residuals is not supported for a Parquet"),
        (lambda path: fit(path).fitted, "Fit.fitted is not supported"),
        (lambda path: fit(path).influence(), "Fit.influence is not supported"),
        (lambda path: fit(path).variogram(), "Fit.variogram is not supported"),
        (lambda path: fit(path).se(kind="bootstrap"), "The bootstrap is not supported"),
        (lambda path: fit(path, vc.LocalPolynomial()), "LocalPolynomial does not support data in"),
        (lambda path: fit(path, formula="y ~ I(x2 - x2.mean())"), "'x2.mean' is not supported"),
        (lambda path: fit(path, formula="y ~ bs(x2, df=4)"), r"'bs\(x2, df=4\)' is not supported"),
        (lambda path: fit(path, sample_weight=[1, 2]), "sample_weight must name a column"),
        (lambda path: fit(path, formula="y ~ x22"), "Did you mean 'x2'"),
        (
            lambda path: fit(path, formula="gappy ~ x1", missing="raise"),
            "'gappy' is missing at row",
        ),
        (lambda path: fit(path, formula="y ~ x1 + I(2 * x1)"), "collinear"),
        (lambda path: fit(path.with_name("other")), "There is no file or folder"),
        (lambda path: fit(__file__), "cannot be read as Parquet.*vc.read_table"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(save, ask, message):
    with pytest.raises(vc.InputError, match=message):
        ask(save(varied_cohort()))


def test_bad_rows_and_files_are_named(save):
    data = varied_cohort()
    for parts, message in [
        ([data.assign(y=data["y"].where(data.index != 700, np.inf))], "infinite at row 700"),
        ([data[:0]], "no rows"),
        ([data.assign(x2=np.nan)], f"'x2' is missing in {len(data)} of {len(data)} rows"),
        ([data[:400], data[400:].drop(columns="x2")], r"part\.1\.parquet' has no column 'x2'"),
        ([data[:400], data[400:].astype({"x1": str})], "x1"),
        ([data[:400], data[400:].astype({"id": str})], r"'id' has the type int64 in .*part\.1"),
    ]:
        with pytest.raises(vc.InputError, match=message):
            fit(save(*parts))


def test_an_essential_subject_is_named(save):
    data = varied_cohort()
    with pytest.raises(vc.IdentificationError, match="Subject '80' alone"):
        fit(save(data.assign(x3=1.0 * (data["id"] == 80)))).test("x3")


def test_subjects_held_between_batches_do_not_keep_those_in_memory(tmp_path, monkeypatch):
    vc.datasets.cohort(20_000).data.to_parquet(tmp_path / "one.parquet", row_group_size=5000)
    monkeypatch.setattr("vcfast._data.stream.parquet.BATCH_VALUES", 3 * 5000)
    source, before = ParquetSource(tmp_path / "one.parquet", False), pa.total_allocated_bytes()
    source.open(["id", "t", "y"], "id")
    most = source.reduce(lambda number, table: pa.total_allocated_bytes() - before, max)
    assert most < 0.4 * 200_000 * 3 * 8


def test_small_files_among_large_ones_keep_their_order_and_leave_no_thread(save):
    data, n_threads = vc.datasets.cohort(80).data, threading.active_count()

    def parts(rows):
        ends = [0, 20, 45, 50, 500, 530, 540, 560, 580, 600, len(rows)]
        return save(*(rows[start:end] for start, end in pairwise(ends)))

    method = vc.RegressionSpline(knots=1)
    assert_close(fit(parts(data), method).se(TIMES), fit(data, method).se(TIMES), 1e-8)
    with pytest.raises(vc.InputError, match="infinite at row 30") as caught:
        fit(parts(data.assign(y=data["y"].mask(data.index == 30, np.inf))), method)
    assert caught.traceback  # which holds the frames that were reading
    assert threading.active_count() == n_threads
