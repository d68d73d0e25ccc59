"""Importing vcfast while Python runs in the root of a source checkout."""

import sys
from pathlib import Path


def built_package_path(own_path: list[str]) -> list[str]:
    """Where to load the package from: the installed copy, if this one is only its source."""
    if not own_path or not (Path(own_path[0]) / "_core" / "_kernels.pyx").exists():
        return own_path
    for entry in sys.path:
        package = Path(entry) / "vcfast"
        if any(file.suffix in {".so", ".pyd"} for file in package.glob("_core/_kernels.*")):
            return [str(package)]
    raise ImportError(
        f"{own_path[0]} is the source of vcfast, without its compiled core, and no installed "
        "copy was found. Run `pip install .` in the folder above it."
    )
