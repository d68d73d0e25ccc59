"""The simulated designs of the calibration study."""

import os
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from vcfast import datasets

DATA = Path(os.environ.get("VCFAST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Sample(NamedTuple):
    data: pd.DataFrame
    formula: str
    truth: Callable[[np.ndarray], pd.DataFrame]


class Design(NamedTuple):
    draw: Callable[[int], Sample]
    shapes: Mapping[str, str]  # the narrowest true null of each curve that has one
    options: Mapping[str, object] = MappingProxyType({})  # for the fit


def published(study: Callable[..., datasets.Study], seed: int, **sizes: object) -> Sample:
    drawn = study(seed=seed, **sizes)
    return Sample(drawn.data, drawn.formula, drawn.truth)


def assemble(
    frame: pd.DataFrame, errors: np.ndarray, curves: Mapping[str, Callable[..., np.ndarray]]
) -> Sample:
    def truth(t: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({name: curve(t) + 0 * t for name, curve in curves.items()})

    design = frame.assign(Intercept=1.0)[list(curves)]
    y = errors + (truth(frame["t"].to_numpy()).to_numpy() * design.to_numpy()).sum(axis=1)
    return Sample(frame.assign(y=y), "y ~ " + " + ".join(list(curves)[1:]), truth)


@cache
def cd4_visits() -> pd.DataFrame:
    visits = pd.read_csv(DATA / "macs_cd4_percent.csv").rename(columns={"time": "t"})
    visits["id"] = pd.factorize(visits["id"])[0]
    visits[["age", "precd4"]] -= visits[["age", "precd4"]].mean()
    return visits


def cd4_pattern(seed: int) -> Sample:
    """The real visits and covariates, with curves and errors of about the fitted size."""
    rng, visits = np.random.default_rng(seed), cd4_visits()
    ids, t = visits["id"].to_numpy(), visits["t"].to_numpy()
    level, slope = rng.normal(size=(2, ids.max() + 1))[:, ids]
    curves = {
        "Intercept": lambda t: 20 + 16.5 * np.exp(-t / 3),
        "smoke": lambda t: 0.0,
        "age": lambda t: 0.1 - 0.07 * t,
        "precd4": lambda t: 0.25 + 0.35 * np.exp(-t * t / 3),
    }
    return assemble(visits, 7 * level + 2.5 * slope * t + rng.normal(0, 5, len(t)), curves)


def dropout_trial(seed: int, subjects: int) -> Sample:
    """Twelve jittered visits. A tenth leave after each, and more in the treated arm."""
    rng = np.random.default_rng(seed)
    treated = rng.permutation(np.arange(subjects) % 2)
    stays = np.minimum(rng.geometric(0.08 + 0.04 * treated), 12)
    ids, visit = np.nonzero(np.arange(12) < stays[:, None])
    t = (visit + rng.random(len(ids))) / 12
    frame = pd.DataFrame({"id": ids, "t": t, "treated": treated[ids], "x": rng.normal(size=len(t))})
    level, slope = rng.normal(size=(2, subjects))[:, ids]
    curves = {
        "Intercept": lambda t: 2 * np.exp(-3 * t),
        "treated": lambda t: 1 - np.exp(-4 * t),
        "x": lambda t: 0.0,
    }
    return assemble(frame, 0.7 * level + 0.7 * slope * t + rng.normal(size=len(t)), curves)


def irregular_visits(rng: np.random.Generator, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    ids = np.repeat(np.arange(subjects), rng.integers(3, 13, subjects))
    return ids, rng.random(len(ids))


def skewed_errors(seed: int, subjects: int) -> Sample:
    """Subject effects and noise are both centred exponentials."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    x, z = rng.normal(size=len(t)), rng.integers(0, 2, subjects)[ids]
    errors = 0.8 * (rng.exponential(size=subjects)[ids] - 1) + rng.exponential(size=len(t)) - 1
    curves = {
        "Intercept": lambda t: np.sin(2 * np.pi * t),
        "x": lambda t: np.exp(-30 * (t - 0.4) ** 2),
        "z": lambda t: 0.5,
    }
    return assemble(pd.DataFrame({"id": ids, "t": t, "x": x, "z": z}), errors, curves)


def unequal_variance(seed: int, subjects: int) -> Sample:
    """The errors' spread triples over time and doubles with z. x is correlated with z."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    z = rng.integers(0, 2, subjects)[ids]
    x = z + rng.normal(size=len(t))
    errors = (0.6 * rng.normal(size=subjects)[ids] + rng.normal(size=len(t))) * (0.5 + t) * (1 + z)
    curves = {
        "Intercept": lambda t: 4 * t * (1 - t),
        "x": lambda t: np.cos(2 * np.pi * t),
        "z": lambda t: 1 - t,
    }
    return assemble(pd.DataFrame({"id": ids, "t": t, "x": x, "z": z}), errors, curves)


def rare_exposure(seed: int, subjects: int, exposed: int) -> Sample:
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    frame = pd.DataFrame({"id": ids, "t": t, "rare": ids < exposed, "x": rng.normal(size=len(t))})
    errors = 0.8 * rng.normal(size=subjects)[ids] + rng.normal(size=len(t))
    curves = {
        "Intercept": lambda t: np.sin(2 * np.pi * t),
        "rare": lambda t: 0.0,
        "x": lambda t: t * t,
    }
    return assemble(frame.astype({"rare": float}), errors, curves)


def binary_outcome(seed: int, subjects: int) -> Sample:
    """A logistic marginal model. A normal copula correlates a subject's outcomes."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    frame = pd.DataFrame(
        {"id": ids, "t": t, "z": rng.integers(0, 2, subjects)[ids], "x": rng.normal(size=len(t))}
    )
    curves = {
        "Intercept": lambda t: 0.8 * np.sin(2 * np.pi * t) - 0.5,
        "z": lambda t: 4 * t * (1 - t),
        "x": lambda t: 0.4,
    }
    data, formula, truth = assemble(frame, np.zeros(len(t)), curves)
    latent = 0.6 * rng.normal(size=subjects)[ids] + 0.8 * rng.normal(size=len(t))
    return Sample(data.assign(y=ndtr(latent) < expit(data["y"])), formula, truth)


def count_outcome(seed: int, subjects: int) -> Sample:
    """Poisson counts over unequal exposures, with a gamma frailty of mean one for each subject."""
    rng = np.random.default_rng(seed)
    ids, t = irregular_visits(rng, subjects)
    frame = pd.DataFrame(
        {"id": ids, "t": t, "z": rng.integers(0, 2, subjects)[ids], "x": rng.normal(size=len(t))}
    )
    frame["exposure"] = np.log(rng.uniform(0.5, 2, len(t)))
    curves = {
        "Intercept": lambda t: 0.5 + 0.6 * np.cos(2 * np.pi * t),
        "z": lambda t: -0.6 * t,
        "x": lambda t: 0.3 * np.sin(np.pi * t),
    }
    data, formula, truth = assemble(frame, frame["exposure"].to_numpy(), curves)
    frailty = rng.gamma(4, 1 / 4, subjects)[ids]
    return Sample(data.assign(y=rng.poisson(frailty * np.exp(data["y"]))), formula, truth)


def _paper(study: Callable[..., datasets.Study], **sizes: object) -> Design:
    shapes = {"x3": "constant"} if study is datasets.cohort else {}
    return Design(partial(published, study, **sizes), shapes)


DESIGNS = {
    "2004, 200": _paper(datasets.huang_wu_zhou_2004),
    "2007, 100": _paper(datasets.huang_zhang_zhou_2007),
    "2014, 200": _paper(datasets.gu_wang_haerdle_yang_2014),
    "2017, 50": _paper(datasets.chen_yao_2017, subjects=50),
    "2017, 200": _paper(datasets.chen_yao_2017),
    "2017, 5 visits, 200": _paper(datasets.chen_yao_2017, visits=(5, 5)),
    "2017, 200 visits, 50": _paper(datasets.chen_yao_2017, subjects=50, visits=(200, 200)),
    "CD4 visits, 283": Design(cd4_pattern, {"smoke": "zero", "age": "linear"}),
    "drop-out, 300": Design(partial(dropout_trial, subjects=300), {"x": "zero"}),
    "skewed, 300": Design(partial(skewed_errors, subjects=300), {"z": "constant"}),
    "unequal variance, 300": Design(partial(unequal_variance, subjects=300), {"z": "linear"}),
    "rare 5%, 500": Design(partial(rare_exposure, subjects=500, exposed=25), {"rare": "zero"}),
    "cohort, 50": _paper(datasets.cohort, subjects=50),
    "cohort, 20,000": _paper(datasets.cohort, subjects=20_000),
    "binary, 500": Design(
        partial(binary_outcome, subjects=500), {"x": "constant"}, {"family": "binomial"}
    ),
    "count, 300": Design(
        partial(count_outcome, subjects=300),
        {"z": "linear"},
        {"family": "poisson", "correlation": "exchangeable", "offset": "exposure"},
    ),
}
