"""Every way to give the markers gives the same tests."""

import os
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import vcfast as vc
from tests.scan.cases import PVALUES, genotypes, scan

DATA = vc.datasets.cohort(60, seed=1).data
WHOLE = genotypes(60, 150)
MARKERS = WHOLE.astype(float).mask(np.random.default_rng(0).random(WHOLE.shape) < 0.02)
CODED = MARKERS.fillna(-9).astype(np.int8)
NUMBERS = ["n", *PVALUES, "qvalue", "shift", "shift_se", "mean", "n_missing"]


@pytest.fixture(scope="module")
def expected():
    return scan(DATA, MARKERS).tests()


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr("vcfast._scan.scanner.MOST_IN_BLOCK", 64)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.tests()[NUMBERS], expected[NUMBERS], rtol=1e-7)


def write_bed(path, markers, **properties):
    bed_reader = pytest.importorskip("bed_reader")
    pytest.importorskip("pgenlib")
    count = markers.shape[1]
    about = {
        "iid": markers.index.map(str), "sid": markers.columns, "bp_position": np.arange(count) + 1,
        "chromosome": np.where(np.arange(count) < 100, "2", "X"), "allele_1": ["A"] * count,
        "allele_2": ["G"] * count,
    }  # fmt: skip
    bed_reader.to_bed(
        path, markers.to_numpy(float, copy=True), properties=about | properties, num_threads=1
    )
    return path


WAYS = {
    "shuffled": lambda: (MARKERS.sample(frac=1, random_state=0), {}),
    "float32": lambda: (MARKERS.astype(np.float32), {}),
    "nullable": lambda: (MARKERS.astype("Int8"), {}),
    "mixed types": lambda: (MARKERS.astype({"m3": "Float32", "m70": object}), {}),
    "coded": lambda: (CODED, {"missing_dosage": -9}),
    "column of ids": lambda: (MARKERS.assign(id=range(60)).reset_index(drop=True)[::-1], {}),
    "text ids": lambda: (MARKERS.rename(index=str), {}),
    "float ids": lambda: (MARKERS.rename(index=float), {}),
    "categories": lambda: (MARKERS.set_index(pd.CategoricalIndex(MARKERS.index)), {}),
    "more subjects": lambda: (
        pd.concat([MARKERS.rename(index=lambda i: -i // 2 - 1), MARKERS]),
        {},
    ),
    "matrix": lambda: (np.ascontiguousarray(MARKERS)[::-1], {"ids": range(59, -1, -1)}),
    "masked": lambda: (np.ma.masked_equal(CODED.to_numpy(), -9), {"ids": CODED.index}),
    "polars": lambda: (pl.from_pandas(MARKERS.reset_index()), {}),
    "arrow": lambda: (pa.Table.from_pandas(MARKERS.reset_index()), {}),
}


@pytest.mark.parametrize("way", WAYS)
def test_markers_in_memory(way, expected):
    markers, options = WAYS[way]()
    assert_same(scan(DATA, markers, **options), expected)


@pytest.mark.parametrize("way", ["shuffled", "nullable", "coded", "column of ids", "range"])
def test_parquet(way, expected, tmp_path):
    markers, options = WAYS.get(
        way, lambda: (MARKERS.set_index(pd.RangeIndex(60, name="who")), {})
    )()
    markers.to_parquet(tmp_path / "markers")
    assert_same(scan(DATA, tmp_path / "markers", **options), expected)


def test_bed_as_another_library_writes_it(expected, tmp_path):
    markers = WAYS["more subjects"]()[0].sample(frac=1, random_state=0)
    write_bed(tmp_path / "cohort.v1.bed", markers)
    found = scan(DATA, str(tmp_path / "cohort.v1"))
    assert_same(found, expected)
    about = found.tests().iloc[120][["marker", "chromosome", "position", "allele", "other_allele"]]
    assert about.tolist() == ["m120", "X", 121, "A", "G"]
    assert "60 matched; 0 in the data have no markers; 60 with markers" in found.summary()
    again = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(again.fit("m3").coef(), scan(DATA, MARKERS).fit("m3").coef())


def test_pgen_keeps_its_dosages(tmp_path):
    pgenlib = pytest.importorskip("pgenlib")
    markers, path = MARKERS * 0.75 + 0.25, tmp_path / "imputed.pgen"
    with pgenlib.PgenWriter(os.fsencode(path), 60, 150, False, dosage_present=True) as writer:
        writer.append_dosages_batch(np.ascontiguousarray(markers.fillna(-9).T))
    path.with_suffix(".psam").write_text("#IID\tSEX\n" + "".join(f"{i}\t1\n" for i in range(60)))
    lines = "".join(f"1\t{at + 1}\t{name}\tG\tA\n" for at, name in enumerate(markers))
    path.with_suffix(".pvar").write_text(f"##source=test\n#CHROM\tPOS\tID\tREF\tALT\n{lines}")
    assert_same(scan(DATA, path), scan(DATA, markers).tests())


def test_plink_ids_that_repeat_across_families(expected, tmp_path):
    parts = {"fid": (MARKERS.index // 2).map(str), "iid": (MARKERS.index % 2).map(str)}
    path = write_bed(tmp_path / "families.bed", MARKERS, **parts)
    with pytest.raises(vc.InputError, match=r"several rows for subject '0', '1'.*FID and IID"):
        scan(DATA, path)
    pairs = pd.MultiIndex.from_arrays([DATA["id"] // 2, DATA["id"] % 2])
    assert_same(scan(DATA, path, subject=pairs), expected)


def test_damaged_and_changed_files(tmp_path):
    path = write_bed(tmp_path / "cohort.bed", MARKERS)
    found = scan(DATA, path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(vc.InputError, match="has changed since the scan"):
        found.fit("m0")
    with pytest.raises(vc.InputError, match=r"cohort\.bed' cannot be read"):
        scan(DATA, path)
    with pytest.raises(vc.InputError, match=r"not a Parquet, \.bed or \.pgen"):
        scan(DATA, path.with_suffix(".fam"))
    path.with_suffix(".fam").unlink()
    with pytest.raises(vc.InputError, match=r"needs .*cohort\.fam"):
        scan(DATA, path)
    MARKERS.reset_index(drop=True).to_parquet(path)
    with pytest.raises(vc.InputError, match="need a column 'id'"):
        scan(DATA, path)


def test_threads_and_a_cluster_change_no_bit(tmp_path):
    from distributed import Client

    path = write_bed(tmp_path / "cohort.bed", MARKERS)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with Client(processes=False, set_as_default=False, **options) as client:
        for markers in (MARKERS, path):
            alone = scan(DATA, markers).tests()
            assert scan(DATA, markers, threads=3).tests().equals(alone)
            assert scan(DATA, markers, client=client).tests().equals(alone)


def test_narrow_markers_are_never_widened_whole():
    data, markers = vc.datasets.cohort(1000, visits=(2, 3)).data, genotypes(1000, 64)
    markers = np.tile(markers.to_numpy(), 30)
    scan(data, markers[:, :1], ids=range(1000))
    tracemalloc.start()
    scan(data, markers, ids=range(1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * markers.size


def test_subjects_without_markers_are_left_out_of_the_fit_and_counted():
    found = scan(DATA.assign(id=DATA["id"].map("{:02}".format)), MARKERS)
    assert found.unmatched.tolist() == [f"0{digit}" for digit in range(10)]
    assert "50 matched; 10 in the data have no markers; 10 with markers" in found.summary()
    assert_same(found, scan(DATA.query("id >= 10"), MARKERS).tests())


@pytest.mark.parametrize(
    ("markers", "options", "message"),
    [
        (WHOLE.to_numpy(), {}, "needs ids="),
        (WHOLE.to_numpy(), {"ids": range(59)}, "59 ids, but the markers have 60 rows"),
        (WHOLE.to_numpy()[:, 0], {}, "a matrix with a row for each subject"),
        (WHOLE.to_numpy().astype(str), {"ids": range(60)}, "must be numbers"),
        (WHOLE.reset_index(drop=True)[:59], {}, "counts their rows from 0, and lacks subject '59'"),
        (WHOLE.rename(index="s{}".format), {}, "No subject has a row of markers.*'s0'"),
        (WHOLE.rename(index={5: 4}), {}, "several rows for subject '4'"),
        (WHOLE.assign(m9="AG"), {}, "'m9' must hold numbers"),
        (WHOLE[[]], {}, "no markers"),
        ({"m0": WHOLE["m0"].to_numpy()}, {}, "need a column 'id'"),
        (WHOLE[:5], {}, "too few"),
        (WHOLE, {"method": vc.LocalPolynomial()}, "does not support scan"),
        (WHOLE, {"missing_dosage": "NA"}, "must be a number"),
        (WHOLE, {"strata": "x1"}, "does not support strata"),
        (WHOLE, {"client": "cluster"}, "distributed.Client"),
        (WHOLE, {"cluster": DATA["t"] > 0.5}, "cluster"),
        (WHOLE, {"formula": "I(2 * x2) ~ x2"}, "fits the response exactly"),
    ],
)
def test_bad_input_is_explained(markers, options, message):
    with pytest.raises(vc.InputError, match=message):
        scan(DATA, markers, **options)
