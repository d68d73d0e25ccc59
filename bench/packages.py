"""The standard cohort against tabmat, pyfixest, statsmodels and pyGAM."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import vcfast as vc
from bench.cohort_peers import check_agreement
from bench.measure import best_times, peak_bytes
from bench.package_fits import FITS
from bench.workloads import DEFAULT, SANDWICH, TEN_KNOTS, WORKLOADS, fit

ROOT = Path(__file__).parents[1]
PYTHON = Path(os.environ.get("VCFAST_BENCH_PEERS", ROOT / ".peers"), "bin", "python")


def install() -> None:
    subprocess.run([sys.executable, "-m", "venv", PYTHON.parents[1]], check=True)
    for name in FITS:  # one that fails to install is skipped later
        subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", name, "pandas", "threadpoolctl"])


def version_of(name: str) -> str | None:
    code = f"from importlib.metadata import version; print(version({name!r}))"
    done = PYTHON.exists() and subprocess.run([PYTHON, "-c", code], capture_output=True, text=True)
    return done.stdout.strip() if done and not done.returncode else None


def run_peer(name: str, data: pd.DataFrame, rounds: int) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), **data)
        command = [PYTHON, "-m", "bench.package_fits", name, folder, str(rounds)]
        subprocess.run(command, cwd=ROOT, check=True)
        with np.load(Path(folder, "answer.npz")) as answer:
            return list(answer.values())


def compare(subjects: int, rounds: int) -> None:
    print(f"\n{'':20}{'rows':>10}{'s':>7}{'MB':>7}{'our ms':>8}{'MB':>5}{'x':>6}  answers")
    for name in FITS:
        if (version := version_of(name)) is None:
            print(f"Skipped {name}: it is not installed. Pass --install.")
            continue
        same_model = name != "pygam"
        study = vc.datasets.cohort(subjects if same_model else subjects // 10)
        ours = partial(WORKLOADS[SANDWICH if same_model else DEFAULT], study.data)
        before = best_times({"": ours}, rounds)[""]
        (seconds, peak), *answer = run_peer(name, study.data, (rounds + 1) // 2)
        best = min(before, best_times({"": ours}, 1)[""])
        if same_model:
            verdict = f"agree to {check_agreement(fit(study.data, TEN_KNOTS), *answer):.0e} errors"
        else:
            curves = fit(study.data).coef()
            errors = [np.linalg.norm(c - study.truth(curves.index)) for c in (curves, answer[0])]
            verdict = f"another model; our error is {np.divide(*errors):.2f} times its"
        print(
            f"{f'{name} {version}':20}{len(study.data):10,}{seconds:7.1f}{peak / 1e6:7.0f}"
            f"{1000 * best:8.0f}{peak_bytes(ours) / 1e6:5.0f}{seconds / best:6.0f}  {verdict}"
        )
