"""The calibration study's clustered, stratified, overdispersed and cyclic designs.

`python -m bench.sampling` times each beside the plain default fit.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import vcfast as vc
from bench.designs import Design, Sample, assemble, irregular_visits
from bench.measure import best_times


def clustered_trial(seed: int, clusters: int) -> Sample:
    """Clusters of 3 to about 40 subjects are given the treatment whole. Each has its own level and
    slope, which make a sixth of the variance."""
    rng = np.random.default_rng(seed)
    sizes = 3 + rng.negative_binomial(2, 0.2, clusters)
    site_of = np.repeat(np.arange(clusters), sizes)
    ids, t = irregular_visits(rng, len(site_of))
    site, treated = site_of[ids], rng.permutation(np.arange(clusters) % 2)
    level, slope = rng.normal(0, 0.5, (2, clusters))[:, site]
    errors = level + slope * t + 0.7 * rng.normal(size=len(site_of))[ids] + rng.normal(size=len(t))
    columns = {"id": ids, "t": t, "site": site, "treated": treated[site]}
    curves = {
        "Intercept": lambda t: np.sin(2 * np.pi * t),
        "treated": lambda t: 0.0,
        "x": lambda t: np.exp(-3 * t),
    }
    return assemble(pd.DataFrame(columns | {"x": rng.normal(size=len(t))}), errors, curves)


def informative_survey(seed: int, strata: int, clusters: int) -> Sample:
    """Strata differ in level. Of 24 subjects in a cluster, those with high levels are sampled three
    times as often as those with low ones, so an unweighted intercept would be biased."""
    rng = np.random.default_rng(seed)
    site_of = np.repeat(np.arange(strata * clusters), 24)
    own = rng.normal(size=len(site_of))
    chance = np.where(own > 0, 0.6, 0.2)
    taken = rng.random(len(own)) < chance
    site_of, own, chance = site_of[taken], own[taken], chance[taken]
    ids, t = irregular_visits(rng, len(own))
    site, z = site_of[ids], rng.integers(0, 2, len(own))[ids]
    levels = np.linspace(-0.7, 0.7, strata)[site // clusters]
    errors = (
        levels + rng.normal(0, 0.4, strata * clusters)[site] + own[ids] + rng.normal(size=len(t))
    )
    columns = {"id": ids, "t": t, "site": site, "region": site // clusters, "w": 1 / chance[ids]}
    curves = {
        "Intercept": lambda t: np.sin(2 * np.pi * t),
        "z": lambda t: 0.0,
        "x": lambda t: np.exp(-3 * t),
    }
    return assemble(pd.DataFrame(columns | {"z": z, "x": rng.normal(size=len(t))}), errors, curves)


def overdispersed_counts(seed: int, subjects: int) -> Sample:
    """Gamma frailties for the subject and for the visit give a θ of about 1.3."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    columns = {"id": ids, "t": t, "z": rng.integers(0, 2, subjects)[ids]}
    curves = {
        "Intercept": lambda t: 1 + 0.6 * np.cos(2 * np.pi * t),
        "z": lambda t: -0.4,
        "x": lambda t: 0.3 * np.sin(np.pi * t),
    }
    frame = pd.DataFrame(columns | {"x": rng.normal(size=len(t))})
    data, formula, truth = assemble(frame, np.zeros(len(t)), curves)
    frailty = rng.gamma(3, 1 / 3, subjects)[ids] * rng.gamma(3, 1 / 3, len(t))
    return Sample(data.assign(y=rng.poisson(frailty * np.exp(data["y"]))), formula, truth)


def daily_rhythm(seed: int, subjects: int) -> Sample:
    """Visits over three days. Subjects have their own levels and phases, and z has no rhythm."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    t, angle = 72 * t, 6 * np.pi * t
    level, cosine, sine = rng.normal(0, 0.5, (3, subjects))[:, ids]
    errors = level + cosine * np.cos(angle) + sine * np.sin(angle) + rng.normal(size=len(t))
    columns = {"id": ids, "t": t, "z": rng.integers(0, 2, subjects)[ids]}
    curves = {
        "Intercept": lambda t: np.exp(np.cos(np.pi * (t - 23) / 12)),
        "z": lambda t: 0.5,
        "x": lambda t: 0.3 * np.sin(np.pi * t / 12),
    }
    return assemble(pd.DataFrame(columns | {"x": rng.normal(size=len(t))}), errors, curves)


FORMULA = "y ~ x1 + x2 + x3"
SURVEY = {"cluster": "site", "strata": "region", "sample_weight": "w"}
SAMPLING = {
    **{
        f"clusters, {count}": Design(
            partial(clustered_trial, clusters=count), {"treated": "zero"}, {"cluster": "site"}
        )
        for count in (15, 30, 100)
    },
    **{
        f"{strata} strata of {clusters} clusters": Design(
            partial(informative_survey, strata=strata, clusters=clusters), {"z": "zero"}, SURVEY
        )
        for strata, clusters in ((20, 2), (6, 8))
    },
    "negative binomial, 150": Design(
        partial(overdispersed_counts, subjects=150),
        {"z": "constant"},
        {"family": "negative-binomial"},
    ),
    **{
        f"daily rhythm, {count}": Design(
            partial(daily_rhythm, subjects=count), {"z": "constant"}, {"period": 24}
        )
        for count in (40, 200)
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    data, count = vc.datasets.cohort(options.subjects).data, options.subjects
    ids, many = data["id"], count // 2
    cases: dict[str, dict[str, object]] = {
        "Plain": {},
        "20 clusters": {"cluster": ids * 20 // count},
        f"{many:,} clusters": {"cluster": ids // 2},
        "20 clusters, interleaved": {"cluster": ids % 20},
        f"{many:,} clusters, interleaved": {"cluster": ids % many},
        "50 strata": {"strata": ids * 50 // count},
        f"{many:,} clusters in 50 strata": {"cluster": ids // 2, "strata": ids * 50 // count},
    }

    def bands(table: pd.DataFrame, **more: object) -> object:
        return vc.fit(FORMULA, table, subject="id", time="t", **more).band()

    # The cohort's curves jump from t = 1 to t = 0, so the cyclic case keeps only its errors.
    angle, errors = 2 * np.pi * data["t"], vc.fit(FORMULA, data, subject="id", time="t").residuals
    waves = data.assign(y=errors + np.cos(angle) + data["x2"] * np.sin(angle))
    calls = {name: partial(bands, data, **own) for name, own in cases.items()}
    times = best_times(calls | {"Cyclic": partial(bands, waves, period=1)}, options.rounds)
    print("| Default fit and bands | Time | Added |\n|---|--:|--:|")
    for name, time in times.items():
        print(f"| {name} | {time:.3f} s | {time / times['Plain'] - 1:.0%} |")


if __name__ == "__main__":
    main()
