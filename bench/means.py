"""Coverage of means, their differences and their summaries: `python -m bench.means`.

With `--speed`, their time and memory beside the fit's.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import vcfast as vc
from bench.calibration import FITS, RUNS_PER_BAND_SEED
from bench.designs import irregular_visits
from bench.measure import best_times, peak_bytes

START, END = 0.15, 0.85  # of the averages and changes
NODES, SHARES = np.polynomial.hermite_e.hermegauss(40)
TARGETS = {"band": (93, 98), "interval": (93, 97), "size": (3.5, 7), "peak": (93, 100)}


class Trial(NamedTuple):
    """Two arms, and a standard normal baseline covariate z whose effect differs between them."""

    family: str
    inverse_link: Callable[[np.ndarray], np.ndarray]
    level: float
    subjects: int

    def predictor(self, t: np.ndarray, arm: np.ndarray | int, z: np.ndarray) -> np.ndarray:
        """In the third arm, which is only tested, z acts the other way and so the mean is as in
        the first."""
        effect = 0.8 * np.sin(np.pi * t**0.8) + 0.3 * z
        slope = np.where(arm == 2, -1, 1) * (0.3 + 0.3 * t)
        return self.level + 0.5 * np.cos(4 * t) + slope * z + (arm == 1) * effect

    def mean(self, t: np.ndarray, arm: int) -> np.ndarray:
        return self.inverse_link(self.predictor(t[:, None], arm, NODES)) @ SHARES / SHARES.sum()

    def draw(self, rng: np.random.Generator, other_arm: int) -> pd.DataFrame:
        ids, t = irregular_visits(rng, self.subjects)
        arm, z = ids % 2 * other_arm, rng.normal(size=self.subjects)[ids]
        means = self.inverse_link(self.predictor(t, arm, z))
        latent = 0.6 * rng.normal(size=self.subjects)[ids] + 0.8 * rng.normal(size=len(t))
        if self.family == "poisson":
            y = rng.poisson(means * rng.gamma(4, 1 / 4, self.subjects)[ids])
        else:
            y = ndtr(latent) < means if self.family == "binomial" else means + latent
        return pd.DataFrame({"id": ids, "t": t, "arm": ids % 2, "z": z, "y": y})


TRIALS = {
    f"{name}, {subjects}": Trial(family, inverse, level, subjects)
    for name, family, inverse, level, sizes in [
        ("Gaussian", "gaussian", np.asarray, 3.0, (60, 300)),
        ("binary", "binomial", expit, -0.7, (100, 400)),
        ("count", "poisson", np.exp, 0.5, (100, 400)),
    ]
    for subjects in sizes
}


def one_run(method: str, name: str, seed: int) -> dict[tuple[str, str], float]:
    trial, rng = TRIALS[name], np.random.default_rng(seed)

    def means_of(other_arm: int) -> vc.Means:
        data = trial.draw(rng, other_arm)
        options = {"family": trial.family, "threads": 1, **FITS[method]}
        return vc.fit("y ~ arm * z", data, subject="id", time="t", **options).means("arm")

    found = {}
    with warnings.catch_warnings(action="ignore", category=vc.VcfastWarning):
        means, dense = means_of(1), np.linspace(START, END, 701)
        curves = {
            "mean": (means.curve(1), lambda t: trial.mean(t, 1)),
            "difference": (means.difference(1, 0), lambda t: trial.mean(t, 1) - trial.mean(t, 0)),
            "ratio": (means.ratio(1, 0), lambda t: trial.mean(t, 1) / trial.mean(t, 0)),
        }
        for label, (curve, truth) in curves.items():
            band, values = curve.band(seed=seed // RUNS_PER_BAND_SEED), truth(dense)
            true = truth(band["time"].to_numpy())
            found[label, "band"] = ((band["lower"] <= true) & (true <= band["upper"])).all()
            average = np.trapezoid(values, dense) / (END - START)
            for summary, value in {"average": average, "change": values[-1] - values[0]}.items():
                limits = getattr(curve, summary)(START, END)
                found[label, f"{summary} interval"] = limits["lower"] <= value <= limits["upper"]
            if label == "difference":
                peak, time = curve.peak("max"), dense[np.argmax(values)]
                found[label, "peak time"] = peak["time_lower"] <= time <= peak["time_upper"]
                found[label, "peak height"] = peak["lower"] <= values.max() <= peak["upper"]
        found["difference", "size"] = means_of(2).test().pvalue < 0.05
    return found


def as_markdown(name: str, rates: pd.DataFrame) -> str:
    def cell(column: str, value: float) -> str:
        least, most = next(ends for word, ends in TARGETS.items() if word in column)
        text = "" if np.isnan(value) else f"{value:.1f}"
        return f"**{text}**" if text and not least <= float(text) <= most else text

    return "\n".join(
        f"| {'' if position else name} | {curve} | {' | '.join(map(cell, row.index, row))} |"
        for position, (curve, row) in enumerate(rates.iterrows())
    )


def speed(subjects: int) -> None:
    data = vc.datasets.cohort(subjects).data
    data["event"] = data["y"] > 0.5
    print("| Model | Fit | Means and bands | Ratio | Bytes a row |\n|---|" + "--:|" * 4)
    for formula, family in [
        ("y ~ x1 + x2 + x3", "gaussian"),
        ("y ~ x1 * x2 + x3", "gaussian"),
        ("event ~ x1 + x2 + x3", "binomial"),
    ]:
        fit = partial(vc.fit, formula, data, subject="id", time="t", family=family)
        fits = [fit() for _ in range(5)]  # so that no round finds another's work done

        def bands(fits: list[vc.Fit] = fits) -> object:
            return fits.pop().means("x1").band()

        times, memory = best_times({"fit": fit, "means": bands}, 4), peak_bytes(bands) / len(data)
        print(
            f"| `{formula}`, {family} | {times['fit']:.2f} s | {times['means']:.2f} s "
            f"| {times['means'] / times['fit']:.1f} | {memory:.0f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=FITS, default="smoothing")
    parser.add_argument("--designs", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--speed", type=int, nargs="?", const=100_000, metavar="SUBJECTS")
    options = parser.parse_args()
    if options.speed:
        speed(options.speed)
        return
    seeds = range(options.first_seed, options.first_seed + options.runs)
    columns = ["band", "average interval", "change interval", "peak time", "peak height", "size"]
    print("| Design, subjects | Curve |", " | ".join(map(str.capitalize, columns)), "|")
    print("|---|---|" + "--:|" * len(columns))
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.designs:
            runs = pool.map(partial(one_run, options.method, name), seeds, chunksize=25)
            rates = 100 * pd.DataFrame(runs).astype(float).mean()
            table = pd.Series(rates.to_numpy(), pd.MultiIndex.from_tuples(rates.index)).unstack()
            print(
                as_markdown(name, table.loc[["mean", "difference", "ratio"], columns]), flush=True
            )


if __name__ == "__main__":
    main()
