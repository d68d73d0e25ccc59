"""The command's subcommands."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from vcfast._cli import arguments, scan


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vcfast: {message}. See {self.prog} --help.\n")


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    # An abbreviation that works today would break when a flag is added.
    parser = _Parser(
        "vcfast", description="Time-varying coefficient models for longitudinal data.",
        allow_abbrev=False,
    )  # fmt: skip
    parser.add_argument("--version", action="version", version=version("vcfast"))
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a file, and write the results", allow_abbrev=False)
    arguments.add_fit_flags(fit)
    markers = commands.add_parser("scan", help="test each of many markers", allow_abbrev=False)
    scan.add_flags(markers)
    demo = commands.add_parser("demo", help="fit a simulated cohort", allow_abbrev=False)
    demo.add_argument("--subjects", type=int, default=1000, help="default: %(default)s")
    demo.add_argument("--out", type=Path, default="vcfast-demo.png", help="default: %(default)s")
    return parser.parse_args(words)
