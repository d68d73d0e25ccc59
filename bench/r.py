"""Running the peers that are written in R."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
CACHE = HERE.parent / ".peers"


def run_r(script: str, data: pd.DataFrame, *arguments: str) -> tuple[float, float, np.ndarray]:
    """The seconds and bytes that an R script reports for its fit, and the numbers that follow."""
    with tempfile.NamedTemporaryFile() as file:
        data.to_numpy(float).T.tofile(file.name)
        command = ["Rscript", script, file.name, *arguments]
        # Threads of the BLAS would compete with bam's own.
        env = os.environ | ({"OPENBLAS_NUM_THREADS": "1"} if script == "bam.R" else {})
        done = subprocess.run(
            command, cwd=HERE, env=env, capture_output=True, text=True, check=True
        )
    numbers = np.array(done.stdout.split(), float)
    return numbers[0], numbers[1], numbers[2:]


def cached_r(script: Path, table: pd.DataFrame, *arguments: str) -> np.ndarray:
    """The numbers that a script prints for a table in a CSV file. They are kept for next time."""
    text = table.to_csv(index=False, float_format="%.12g")
    key = hashlib.sha256("\n".join([script.read_text(), text, *arguments]).encode())
    cached = CACHE / script.stem / f"{key.hexdigest()[:20]}.txt"
    if not cached.exists():
        with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
            file.write(text)
            file.flush()
            command = ["Rscript", str(script), file.name, *arguments]
            done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        cached.parent.mkdir(parents=True, exist_ok=True)
        cached.write_text(done.stdout)
    return np.array(cached.read_text().split(), float)


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"\nSkipped {name}: it needs R and that package (Debian: r-cran-{name}).")
    return bool(found)
