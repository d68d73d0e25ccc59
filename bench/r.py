"""Running the peers that are written in R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def run_r(script: str, data: pd.DataFrame, *arguments: str) -> tuple[float, np.ndarray]:
    """The seconds that an R script reports for its fit alone, and the numbers that follow."""
    with tempfile.NamedTemporaryFile() as file:
        data.to_numpy(float).T.tofile(file.name)
        command = ["Rscript", Path(__file__).with_name(script), file.name, *arguments]
        numbers = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(numbers[0]), np.array(numbers[1:], float)


def has_r_package(name: str) -> bool:
    command = ["Rscript", "-e", f"library({name})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"\nSkipped {name}: it needs R and that package (Debian: r-cran-{name}).")
    return bool(found)
