"""Running the peers that are written in R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def run_r(script: str, data: pd.DataFrame, *arguments: str) -> tuple[float, float, np.ndarray]:
    """The seconds and bytes that an R script reports for its fit, and the numbers that follow."""
    with tempfile.NamedTemporaryFile() as file:
        data.to_numpy(float).T.tofile(file.name)
        command = ["Rscript", script, file.name, *arguments]
        done = subprocess.run(command, cwd=HERE, capture_output=True, text=True, check=True)
    numbers = np.array(done.stdout.split(), float)
    return numbers[0], numbers[1], numbers[2:]


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"\nSkipped {name}: it needs R and that package (Debian: r-cran-{name}).")
    return bool(found)
