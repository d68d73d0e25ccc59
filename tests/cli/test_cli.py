import os
import subprocess
import sys
from unittest.mock import Mock

import lxml.html
import numpy as np
import pandas as pd
import pytest

import vcfast as vc
from tests.helpers import FORMULA, assert_close, fit
from vcfast._cli import main


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    """Gives the exit status, and what went to each stream."""

    def run(*flags, formula=FORMULA, file="data.csv"):
        roles = ["--subject", "id", "--time", "t", "--out", "out"]
        try:
            status = main(["fit", file, formula, *roles, *flags])
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    return run


def written(folder):
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


def test_the_files_hold_what_the_library_gives(run, data, tmp_path):
    status, printed, errors = run()
    expected, curves = fit(data, None), pd.read_csv("out/curves.csv")
    assert (status, errors) == (0, "")
    assert printed.startswith(expected.summary())
    assert ",".join(curves) == "term,time,estimate,se,lower,upper,band_lower,band_upper"
    assert_close(curves[["time", "estimate", "lower", "upper"]], expected.interval().iloc[:, 1:])
    assert_close(curves[["band_lower", "band_upper"]], expected.band().iloc[:, 3:])
    assert_close(curves.query("term == 'x1'")["se"], expected.se()["x1"])
    tests = pd.read_csv("out/tests.csv", index_col=["term", "null"], keep_default_na=False)
    assert len(tests) == 10
    assert_close(tests["pvalue"]["x2", "linear"], expected.test("x2", "linear").pvalue)
    assert_close(pd.read_csv("out/constants.csv", index_col="term"), expected.constants())
    assert written(tmp_path)["curves.png"].startswith(b"\x89PNG")
    assert vc.load("out/fit.vcfast").summary() == expected.summary()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--method regression --knots 0.3,0.6 --degree 1",
            {"method": vc.RegressionSpline([0.3, 0.6], 1)},
        ),
        (
            "--method local --bandwidth 0.3 --kernel tricube",
            {"method": vc.LocalPolynomial(0.3, kernel="tricube")},
        ),
        (
            "--method step --bins 4 --weights observation",
            {"method": vc.StepSpline(bins=4), "weights": "observation"},
        ),
        (
            "--correlation ar1 --offset X2 --cv 5",
            {"method": vc.SmoothingSpline(cv=5), "correlation": "ar1", "offset": "x2"},
        ),
        (
            "--family binomial --link probit --trials n --sample-weight t",
            {"method": None, "family": vc.Binomial("probit", "n"), "sample_weight": "t"},
        ),
    ],
)
def test_flags(run, data, flags, options):
    data = data.assign(y=np.random.default_rng(0).integers(0, 4, len(data)), n=3)
    data.rename(columns=str.upper).to_csv("data.csv", index=False, sep=";", decimal=",")
    assert run(*flags.split(), "--times", "0.2,0.5", formula="y ~ x1")[0] == 0
    expected = fit(data, formula="y ~ x1", **options).coef([0.2, 0.5])
    assert_close(pd.read_csv("out/curves.csv")["estimate"], expected.to_numpy().T.ravel())


def test_ids_dates_and_awkward_names(run, data, tmp_path):
    data.assign(
        id=data["id"].map(lambda i: "0" * (i % 2) + str(i // 2)),
        t=pd.Timestamp("2020-01-01") + pd.to_timedelta((data["t"] * 300).round(), "D"),
        scale=data["t"],
        notes="<5",
    ).rename(columns={"x1": "=x$1"}).to_csv("data.csv", index=False)
    status, printed, errors = run(formula="y ~ `=x$1` + smooth(x2) + const(np.exp(scale):x3)")
    assert errors == ""
    curves = pd.read_csv("out/curves.csv")
    assert (status, "60 subjects" in printed) == (0, True)
    assert (curves["term"].iloc[-1], curves["time"][0][:5]) == ("'=x$1", "2020-")
    assert "smooths.csv" in written(tmp_path)
    assert run(formula="y ~ x2")[0] == 0
    assert not {"smooths.csv", "constants.csv"} & set(written(tmp_path))


def test_a_parquet_folder_is_read_in_batches(run, data, tmp_path):
    (tmp_path / "parts").mkdir()
    for index, part in data.groupby(data["id"] // 30):
        part.to_parquet(f"parts/{index}.parquet")
    assert run(file="parts")[0] == 0
    assert_close(vc.load("out/fit.vcfast").coef(), fit(data, None).coef(), 1e-6)


def test_the_gap_penalty_can_be_given(run):
    run("--penalty", "0.1", "--gap-penalty", "2")
    assert vc.load("out/fit.vcfast").method.gap_penalty["x1"] == 2


def test_an_error_is_one_line_and_leaves_earlier_output(run, data, tmp_path, monkeypatch):
    def assert_refused(outcome, message):
        status, printed, errors = outcome
        assert (status != 0, printed, errors.count("\n")) == (True, "", 1)
        assert message in errors
        assert written(tmp_path) == before

    run("--penalty", "0.1")
    before = written(tmp_path)
    data.assign(x2=data["x2"].astype(object).mask(data.index == 3, "<5")).to_csv("stray.csv")
    data.assign(x2=data["x2"].mask(data.index == 3)).to_csv("hole.csv")
    assert_refused(run(file="stray.csv"), "'x2' has '<5' in row 5")
    assert_refused(run("--missing", "raise", file="hole.csv"), "'x2' is missing at row 5")
    assert_refused(run(file="absent.csv"), "No such file")
    assert_refused(run(file="out/curves.csv"), "would replace the data")
    assert_refused(run("--out", "data.csv"), "must be a folder")
    assert_refused(run(formula="y ~ xx1"), "Did you mean 'x1'")
    assert_refused(run(formula="y ~ (x1"), "cannot be used")
    assert_refused(run("--bandwidth", "1"), "--bandwidth does not apply to --method smoothing")
    assert_refused(run("--level", "95"), "level")
    assert_refused(run("--family", "normal"), "invalid choice")
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(28, "No space left on device")))
    assert_refused(run(), "No space left")


def test_the_demo(tmp_path, capsys):
    command = [sys.executable, "-m", "vcfast", "demo", "--subjects", "80"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "80 subjects" in done.stdout
    assert (tmp_path / "vcfast-demo.png").read_bytes().startswith(b"\x89PNG")
    assert main(["demo", "--subjects", "1"]) == 1
    assert "one subject" in capsys.readouterr().err


def test_labelled_codes_in_the_roles_and_other_files_in_the_folder(run, data, tmp_path):
    coded = data.assign(y=1 * (data["y"] > 1), t=(data["t"] * 4).round().astype(int))
    labels = {"y": {0: "no", 1: "yes"}, "t": {n: f"visit {n}" for n in range(5)}}
    coded.to_stata("data.dta", value_labels=labels)
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "constants.csv").write_text("mine")
    assert run("--family", "binomial", formula="y ~ x1", file="data.dta")[::2] == (0, "")
    assert written(tmp_path)["constants.csv"] == b"mine"


def test_a_missing_code_for_one_column_spares_the_visits(run, data):
    weeks = data.assign(t=(data["t"] * 3).round() * 33)
    weeks.assign(x2=weeks["x2"].mask(weeks.index == 3, 99)).to_csv("data.csv", index=False)
    assert run("--na", "x2=99", "--na", "<=5", formula="y ~ x2")[::2] == (0, "")
    assert_close(vc.load("out/fit.vcfast").coef(), fit(weeks.drop(index=3), None, "y ~ x2").coef())
    assert "99 was taken as missing in 't'" in run("--na", "99", formula="y ~ x1")[2]
    weeks.assign(t=weeks["t"].replace(0, -7)).to_csv("data.csv", index=False)
    assert "-7 was taken as missing in 't'" in run("--na=-7", formula="y ~ x1")[2]
    assert "Did you mean 'x2'" in run("--na", "xx2=99", formula="y ~ x2")[2]


def test_a_covariate_on_the_baseline_row_can_be_filled(run, data):
    aged = data.assign(age=30.0 + data["id"] % 7)
    aged.assign(age=aged["age"].mask(aged["id"].duplicated())).to_csv("data.csv", index=False)
    assert "add --fill age" in run(formula="y ~ age")[2]
    assert run("--fill", "age", formula="y ~ age")[::2] == (0, "")
    assert_close(vc.load("out/fit.vcfast").coef(), fit(aged, None, "y ~ age").coef())
    assert "'x2' cannot be filled" in run("--fill", "x2", formula="y ~ x2")[2]


def test_stored_codes_in_each_role(run, data):
    coded = data.assign(
        y=(10 * data["y"]).round().mask(data.index == 3, -99).astype(int),
        t=(data["t"] * 9).round().astype(int),
        site=(data["id"] % 3).astype(str),
    )
    labels = {"y": {-99: "Refused"}}
    coded.astype({"t": str}).to_stata("data.dta", value_labels=labels)
    status, _, errors = run(formula="y ~ site", file="data.dta")
    assert (status, "-99 for 'Refused'" in errors, "'t'" in errors) == (0, True, False)
    expected = fit(coded.drop(index=3), None, "y ~ site").coef()
    assert_close(vc.load("out/fit.vcfast").coef(), expected)


def test_means_summaries_predictions_and_the_report(run, data, tmp_path):
    odd = "=<script>$a$"
    data = data.assign(arm=np.where(data["x1"] == 1, odd, "placebo"), y=(data["y"] > 0.5) * 1)
    data.to_csv("data.csv", index=False)
    fixed, formula = ["--method", "regression", "--knots", "1"], "y ~ arm + const(x2)"
    flags = "--family binomial --means arm --at x2=1 --reference placebo --summaries 0.2,0.8"
    assert run(*fixed, *flags.split(), "--predict", "data.csv", formula=formula)[::2] == (0, "")
    expected = fit(data, vc.RegressionSpline(1), formula, family="binomial")
    means = expected.means("arm", {"x2": 1})
    assert_close(pd.read_csv("out/means.csv")["band_upper"], means.band()["upper"])
    assert_close(
        pd.read_csv("out/ratios.csv")["lower"], means.ratio(odd, "placebo").interval()["lower"]
    )
    row = pd.read_csv("out/summaries.csv").query("curve == 'difference'").iloc[0]
    assert row["term"] == f"'{odd} - placebo"
    assert_close(row[-5:], means.difference(odd, "placebo").average(0.2, 0.8))
    assert_close(pd.read_csv("out/predictions.csv").iloc[:, -4:], expected.predict(data, 0.95))

    page = lxml.html.fromstring(written(tmp_path)["report.html"])
    assert not page.xpath("//script | //link | //*[@href]")
    assert [source[:14] for source in page.xpath("//@src")] == ["data:image/png"] * 2
    assert all(text in page.text_content() for text in (odd, "with x2 at 1", "jackknife"))

    # A later run removes what the earlier one wrote, but never a file of the user's own.
    assert run(*fixed, formula=formula)[0] == 0
    assert "means.csv" not in written(tmp_path)
    (tmp_path / "out" / "means.csv").write_text("mine")
    assert run(*fixed, formula=formula)[0] == 0
    assert written(tmp_path)["means.csv"] == b"mine"
    assert "by='x9'" in run(*fixed, "--means", "x9", formula=formula)[2]


def test_cyclic_summaries_and_levels_of_true_and_false(run, data):
    data.assign(old=data["x1"] == 1, ill=data["id"] % 2 == 0).to_csv("flags.csv", index=False)
    flags = "--period 1 --means old --reference True --at ill=true"
    status, _, error = run(*flags.split(), formula="y ~ old + ill", file="flags.csv")
    assert status == 0, error
    assert set(pd.read_csv("out/summaries.csv")["summary"]) == {"average", "area"}
