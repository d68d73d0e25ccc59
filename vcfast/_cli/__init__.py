"""The ``vcfast`` command."""

import io
import sys
import warnings
from collections.abc import Sequence

from vcfast._cli import commands, scan
from vcfast._cli.parser import parse
from vcfast._support.errors import VcfastError, VcfastWarning

COMMANDS = {"fit": commands.fit, "scan": scan.run, "demo": commands.demo}


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console lacks some names' letters
    with warnings.catch_warnings():
        warnings.simplefilter("always", VcfastWarning)
        warnings.showwarning = _Reporter()
        try:
            COMMANDS[options.command](options)
        except KeyboardInterrupt:
            return 130
        except Exception as error:
            print(f"vcfast: {_explanation(error)}", file=sys.stderr)
            return 1
    return 0


class _Reporter:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in self._given:
            self._given.add(str(message))
            print(f"vcfast: warning: {message}", file=sys.stderr)


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {str(error.filename)!r}"
    if isinstance(error, MemoryError):
        return "Memory ran out. Parquet data can be read in parts, with --batches."
    known = isinstance(error, VcfastError | OSError)
    message = " ".join(str(error).split()).replace("day_first", "--day-first or --month-first")
    return message if known else f"{type(error).__name__}: {message}"
