"""The ``vcfast`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import vcfast as vc


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="vcfast", description=vc.__doc__)
    parser.add_argument("--version", action="version", version=vc.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit a simulated cohort, print the summary and plot")
    demo.add_argument("--subjects", type=int, default=1000, help="default: %(default)s")
    demo.add_argument("--out", type=Path, default="vcfast-demo.png", help="default: %(default)s")
    options = parser.parse_args(arguments)
    try:
        _demo(options.subjects, options.out)
    except (vc.VcfastError, OSError, ValueError) as error:
        print(f"vcfast: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _demo(subjects: int, out: Path) -> None:
    study = vc.datasets.cohort(subjects)
    fit = vc.fit("y ~ x1 + x2 + x3", study.data, subject="id", time="t")
    print(fit.summary())
    figure = fit.plot()
    truth = study.truth(fit.coef().index)
    for axes, term in zip(figure.axes, fit.terms, strict=True):
        axes.plot(truth.index, truth[term], "k--", linewidth=1)
    figure.savefig(out, dpi=120)
    print(f"\nWrote {out}. The dashed lines are the true curves.")
