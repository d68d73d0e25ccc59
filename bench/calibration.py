"""How often bands and intervals cover, and tests reject: `python -m bench.calibration`.

Each run draws new data, chooses the smoothing anew, and asks for the default limits and tests.
"""

import argparse
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import vcfast as vc
from bench import designs
from bench.sampling import SAMPLING
from bench.subject_curves import SUBJECT_CURVES
from bench.trials import TRIALS

DESIGNS = designs.DESIGNS | TRIALS | SUBJECT_CURVES | SAMPLING
METHODS = {
    "smoothing": vc.SmoothingSpline(),
    "regression": vc.RegressionSpline(),
    "local": vc.LocalPolynomial(),
    "reml": vc.SmoothingSpline("reml"),
}
FITS = {name: {"method": method} for name, method in METHODS.items()}
FITS["mixed"] = {"correlation": "mixed"}
# The published tables. --designs runs any method on any design that it supports.
SPLINE_DESIGNS = [
    name for name in designs.DESIGNS if not name.startswith(("2017, 5 v", "2017, 200 v"))
]
PUBLISHED = {
    "smoothing": [*SPLINE_DESIGNS, *TRIALS, *SAMPLING],
    "regression": SPLINE_DESIGNS,
    "local": ["2017, 5 visits, 200", "2017, 200 visits, 50", "CD4 visits, 283"],
    "mixed": [
        *SUBJECT_CURVES, *TRIALS, "2004, 200", "2017, 50", "CD4 visits, 283", "drop-out, 300",
        "skewed, 300", "unequal variance, 300", "rare 5%, 500", "binary, 500", "count, 300",
    ],
    "reml": ["serial, 40", "near a schedule, 30", "cohort, 30", "2017, 50", "count, 300"],
}  # fmt: skip
COLUMNS = ["band", "pointwise", "size", "power", "width", "widening", "textbook"]
NULLS = ["zero", "constant", "linear"]
# The textbook band only sets the scale of widths, which a share of the runs does well enough.
TEXTBOOK_EVERY = 10
# Runs share the seed of the band's simulation in blocks, so that its error averages out.
RUNS_PER_BAND_SEED = 25


def one_run(
    method: str, design: str, seed: int, with_tests: bool = True
) -> list[dict[str, object]]:
    """A record for each curve, and one for the joint test of all the curves with a true null."""
    draw, shapes, options = DESIGNS[design]
    data, formula, truth = draw(seed)
    with warnings.catch_warnings(action="ignore", category=vc.VcfastWarning):
        fit = vc.fit(formula, data, subject="id", time="t", threads=1, **options | FITS[method])
    frames = {"band": fit.band(seed=seed // RUNS_PER_BAND_SEED), "interval": fit.interval()}
    if seed % TEXTBOOK_EVERY == 0:
        frames["textbook"] = fit.band(undersmooth=False)
    true = truth(fit.coef().index.to_numpy())[fit.terms].to_numpy().T
    limits = {
        k: f[["lower", "upper"]].to_numpy().T.reshape(2, *true.shape) for k, f in frames.items()
    }
    covered = {name: (lower <= true) & (true <= upper) for name, (lower, upper) in limits.items()}
    widths = {name: (upper - lower).mean(axis=1) for name, (lower, upper) in limits.items()}

    def rejects(terms: str | list[str], null: str) -> bool:
        return fit.test(terms, null).pvalue < 0.05

    records: list[dict[str, object]] = []
    for row, term in enumerate(fit.terms):
        record = {
            "curve": term,
            "band": covered["band"][row].all(),
            "pointwise": covered["interval"][row].mean(),
            "width": widths["band"][row],
        }
        if "textbook" in frames:
            record["textbook"] = covered["textbook"][row].all()
            record["widening"] = widths["band"][row] / widths["textbook"][row]
        nulls = NULLS[:2] if "period" in options else NULLS
        false_nulls = NULLS[: NULLS.index(shapes[term])] if term in shapes else nulls
        if with_tests and term in shapes:
            record["size"] = rejects(term, shapes[term])
        if with_tests and false_nulls:
            record["power"] = rejects(term, false_nulls[-1])
        records.append(record)
    if with_tests and len(shapes) > 1:
        shared_null = max(shapes.values(), key=NULLS.index)
        records.append({"curve": " and ".join(shapes), "size": rejects(list(shapes), shared_null)})
    return records


def summarize(runs: Iterable[list[dict[str, object]]]) -> pd.DataFrame:
    records = pd.DataFrame([record for run in runs for record in run]).set_index("curve")
    means = records.reindex(columns=COLUMNS).astype(float).groupby("curve", sort=False).mean()
    return means * [100, 100, 100, 100, 1, 1, 100]


def as_markdown(method: str, design: str, table: pd.DataFrame) -> str:
    """Rows of the published table, with figures outside their targets in bold."""
    is_small = design.endswith((", 12", ", 20"))
    # Limits with the bias in their variance are wider than they need be for a straight curve.
    has_bias = method in {"mixed", "reml"}
    band, pointwise = [(93, 98)] * 2 if has_bias or design in SAMPLING else [(93, 97), (93.5, 96.5)]
    is_harder = is_small or design.startswith("selective")
    targets = {
        "band": (90, 100) if is_harder else band,
        "pointwise": (90, 100) if is_harder else pointwise,
        "size": (3.5, 7),
    }
    formats = {"power": ".0f", "width": ".3g", "widening": ".2f", "textbook": ".0f"}

    def cell(column: str, value: float) -> str:
        least, most = targets.get(column, (-np.inf, np.inf))
        text = "" if np.isnan(value) else format(value, formats.get(column, ".1f"))
        return f"**{text}**" if text and not least <= float(text) <= most else text

    return "\n".join(
        f"| {'' if position else design} | {curve} | {' | '.join(map(cell, row.index, row))} |"
        for position, (curve, row) in enumerate(table.iterrows())
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--designs", nargs="+", choices=DESIGNS)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    with ProcessPoolExecutor(options.jobs) as pool:
        for method in options.methods:
            print(f"\n{method}, {options.runs} runs a design\n")
            print("| Design, subjects | Curve |", " | ".join(map(str.capitalize, COLUMNS)), "|")
            print("|---|---|" + "--:|" * 7)
            for design in options.designs or PUBLISHED[method]:
                run = partial(one_run, method, design)
                table = summarize(pool.map(run, seeds, chunksize=RUNS_PER_BAND_SEED))
                print(as_markdown(method, design, table), flush=True)


if __name__ == "__main__":
    main()
