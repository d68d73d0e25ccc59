import json
import multiprocessing
import os
import signal
import sys

import pandas as pd
import pytest

from tests.scan.cases import genotypes, scan
from vcfast._cli import journal, main
from vcfast._scan.scanner import Job

FLAGS = [
    "--subject",
    "id",
    "--time",
    "t",
    "--method",
    "regression",
    "--knots",
    "2",
    "--threads",
    "1",
]
MARKERS = genotypes(60, 300).assign(m5=1).rename(columns={"m0": "=1+1"})


def die_while_writing(words):
    """Half-way through the fourth block's rows."""
    append = journal.Journal.append

    def dying(self, tests):
        if self.n_markers == 192:
            self._file.write(b"m192,60,0.3")
            self._file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        append(self, tests)

    journal.Journal.append, journal.SECONDS_BETWEEN_RECORDS = dying, 0
    main(words)


@pytest.fixture
def command(tmp_path, data, monkeypatch):
    monkeypatch.setattr("vcfast._scan.scanner.MOST_IN_BLOCK", 64)
    data["home"] = data["id"] // 2
    data.to_csv(tmp_path / "visits.csv", index=False)
    MARKERS.to_parquet(tmp_path / "markers.parquet")

    def words(out="out", formula="y ~ x1", *more):
        files = tmp_path / "visits.csv", formula, tmp_path / "markers.parquet"
        return ["scan", *map(str, files), *FLAGS, "--out", str(tmp_path / out), *more]

    return words


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("vcfast._cli.scan._picture", lambda scan: None)


@pytest.fixture
def starts(monkeypatch):
    """The first marker of each block that is tested. A negative entry interrupts at that one."""
    found, run = [], Job.run

    def watched(self, start, stop):
        if -start in found and start:
            raise KeyboardInterrupt
        found.append(start)
        return run(self, start, stop)

    monkeypatch.setattr(Job, "run", watched)
    return found


def test_the_files_hold_what_the_function_gives(command, tmp_path, data, capsys):
    assert main(command("out", "y ~ x1", "--cluster", "home")) == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "scan.json",
        "scan.png",
        "summary.txt",
        "tests.csv",
    ]
    found = scan(data, MARKERS, "y ~ x1", cluster="home")
    table, expected = pd.read_csv(tmp_path / "out/tests.csv"), found.tests()
    pd.testing.assert_frame_equal(table.iloc[:, 1:-1], expected.iloc[:, 1:-1])
    assert (table["marker"][0], table["reason"][5]) == ("'=1+1", "constant")
    assert found.summary() in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_scan_resumes_with_nothing_lost_or_repeated(command, tmp_path, starts, no_picture):
    child = multiprocessing.get_context("fork").Process(target=die_while_writing, args=[command()])
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == -signal.SIGKILL
    assert json.loads((tmp_path / "out/scan.json").read_text())["markers"] == 192
    assert main(command()) == main(command()) == 0
    assert starts == [192, 256]
    assert main(command("whole")) == 0
    for name in ("tests.csv", "summary.txt"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_other_inputs_are_not_resumed(command, tmp_path, data, starts, capsys, no_picture):
    def refusal(*words):
        before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
        assert main(command("out", *words)) == 1
        assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
        return capsys.readouterr().err

    starts.append(-128)
    assert main(command()) == 130
    assert "differs in the formula" in refusal("y ~ x2")
    assert "differs in --correlation" in refusal("y ~ x1", "--correlation", "ar1")
    partial = tmp_path / "out" / journal.JOURNAL
    partial.write_bytes(partial.read_bytes().replace(b"m1,", b"m2,"))
    assert "tests.partial.csv is damaged" in refusal()
    data[1:].to_csv(tmp_path / "visits.csv", index=False)
    MARKERS[1:].to_parquet(tmp_path / "markers.parquet")
    assert "the file of visits and the file of markers" in refusal()
    starts.clear()
    assert main(command("out", "y ~ x1", "--restart")) == 0
    assert len(pd.read_csv(tmp_path / "out/tests.csv")) == 300


@pytest.mark.skipif(sys.platform == "win32", reason="there are no locks")
def test_two_scans_cannot_share_a_folder(command, tmp_path, capsys):
    with journal.Journal(tmp_path / "out", {}, restarts=False):
        assert main(command()) == 1
    assert "Another scan is writing" in capsys.readouterr().err
