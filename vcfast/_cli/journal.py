"""The files in which `vcfast scan` keeps its place.

Each block's rows are appended to a CSV file. Once they are on the disk, a small file that is
replaced whole records how many bytes are complete. So whenever the command is killed, that count
is true, and whatever lies beyond it is cut off and computed again.
"""

import hashlib
import io
import json
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from vcfast._scan.result import table_of
from vcfast._scan.scanner import Scanner
from vcfast._scan.statistics import REASONS, Tests
from vcfast._support.atomic import replacing
from vcfast._support.errors import InputError

JOURNAL, STATE = "tests.partial.csv", "scan.json"
SECONDS_BETWEEN_RECORDS = 1.0
REMEDY = "Choose another --out, or add --restart to discard it."


def as_csv(table: pd.DataFrame, with_header: bool) -> bytes:
    """Every float is written so that it reads back exactly."""
    # A spreadsheet would run a text that starts like a formula. A lone dash is an allele.
    texts = [name for name in ("marker", "chromosome", "allele", "other_allele") if name in table]
    guarded = {
        name: table[name].astype(str).str.replace(r"^([=+\-@\t\r].)", r"'\1", regex=True)
        for name in texts
    }
    return (
        table.assign(**guarded)
        .to_csv(index=False, header=with_header, lineterminator="\n")
        .encode()
    )


class Journal:
    """While it is open, no other process can scan into the folder."""

    def __init__(self, folder: Path, inputs: dict[str, str], restarts: bool) -> None:
        self._folder, self._inputs, self._restarts = folder, inputs, restarts
        self._digest, self._recorded_at = hashlib.sha256(), -np.inf
        self.n_markers, self.is_finished = 0, False

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._file = (self._folder / JOURNAL).open("a+b")
        try:
            self._lock()
        except InputError:
            self._file.close()
            raise
        try:
            self._complete = b"" if self._restarts else self._earlier_rows()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        is_empty = self._file.seek(0, os.SEEK_END) == 0
        self._file.close()
        if is_empty:
            (self._folder / JOURNAL).unlink(missing_ok=True)

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another scan is writing to {str(self._folder)!r}.") from None
        except OSError:  # some network file systems have no locks
            return

    def _earlier_rows(self) -> bytes:
        path, held = self._folder / STATE, f"{str(self._folder)!r} holds a scan"
        if not path.exists():
            return b""
        try:
            state = json.loads(path.read_bytes())
            inputs, size, digest = dict(state["inputs"]), int(state["bytes"]), state["sha256"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{held} whose {STATE} is damaged. {REMEDY}") from None
        if changed := [name for name, value in self._inputs.items() if inputs.get(name) != value]:
            raise InputError(f"{held} that differs in {' and '.join(changed)}. {REMEDY}")
        if state.get("finished"):
            self.is_finished = (self._folder / "tests.csv").exists()
            return b""
        self._file.seek(0)
        rows = self._file.read(size)
        if hashlib.sha256(rows).hexdigest() != digest:
            raise InputError(f"{held} whose {JOURNAL} is damaged. {REMEDY}")
        return rows

    def start(self, scanner: Scanner, results: Iterable[str]) -> list[Tests]:
        """The tests that are done. Any earlier `results` are removed, or they would pass for
        those of this scan."""
        self._scanner, rows = scanner, self._complete
        self._complete, self._size = b"", len(rows)
        self._digest.update(rows)
        done = [_tests_in(rows)] if rows else []
        self.n_markers = sum(len(tests.pvalue) for tests in done)
        self._record()
        self._file.truncate(self._size)
        for path in (*(self._folder / name for name in results), *self._folder.glob(".vcfast-*")):
            path.unlink(missing_ok=True)
        return done

    def append(self, tests: Tests) -> None:
        rows = as_csv(table_of(self._scanner, tests, self.n_markers), self.n_markers == 0)
        self._file.write(rows)
        self._file.flush()
        self._digest.update(rows)
        is_first = self.n_markers == 0
        self.n_markers, self._size = self.n_markers + len(tests.pvalue), self._size + len(rows)
        is_last = self.n_markers == len(self._scanner.markers.about)
        if is_first or is_last or time.monotonic() - self._recorded_at > SECONDS_BETWEEN_RECORDS:
            self._record()

    def finish(self) -> None:
        self._record(finished=True)
        self._file.truncate(0)

    def _record(self, finished: bool = False) -> None:
        os.fsync(self._file.fileno())
        state = {
            "finished": finished, "markers": self.n_markers, "bytes": self._size,
            "sha256": self._digest.hexdigest(), "inputs": self._inputs,
        }  # fmt: skip
        with replacing(self._folder / STATE) as file:
            file.write(json.dumps(state, indent=1).encode())
        self._recorded_at = time.monotonic()


def _tests_in(rows: bytes) -> Tests:
    """Read as text, since the quick parser of some versions of pandas misses a last digit."""
    table = pd.read_csv(io.BytesIO(rows), usecols=list(Tests._fields), dtype=object)
    reasons = pd.Index(REASONS).get_indexer(pd.Index(table.pop("reason").fillna("")))
    counts = table.pop("n_missing").to_numpy(np.int64)
    numbers = {str(name): column.to_numpy(np.float64) for name, column in table.items()}
    return Tests(n_missing=counts, reason=reasons, **numbers)
