"""The Python peers. They pin other libraries, so each runs in a process and environment apart:
`python -m bench.package_fits NAME FOLDER ROUNDS`."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bench import baseline
from bench.measure import best_times, peak_bytes


def with_tabmat(data: pd.DataFrame) -> baseline.Answer:
    import tabmat

    design, y, ids = baseline.weighted(data, 10)
    gram = tabmat.DenseMatrix(design.toarray()).sandwich(np.ones(len(y)))
    return baseline.solve(design, gram, y, ids)


def with_statsmodels(data: pd.DataFrame) -> baseline.Answer:
    from statsmodels.regression.linear_model import OLS

    design, y, ids = baseline.weighted(data, 10)
    robust = {"groups": ids, "use_correction": False}
    result = OLS(y, design.toarray(), hasconst=True).fit(cov_type="cluster", cov_kwds=robust)
    return result.params, result.cov_params()


def with_pyfixest(data: pd.DataFrame) -> baseline.Answer:
    import pyfixest

    design, y, ids = baseline.weighted(data, 10)
    frame = pd.DataFrame(design.toarray(), copy=False).add_prefix("u")
    formula = f"y ~ 0 + {' + '.join(frame)}"
    frame["y"], frame["id"] = y, ids
    result = pyfixest.feols(
        formula, frame, {"CRV1": "id"}, ssc=pyfixest.ssc(k_adj=False, G_adj=False), copy_data=False,
        store_data=False, lean=True,
    )  # fmt: skip
    return result.coef().to_numpy(), result._vcov


def with_pygam(data: pd.DataFrame) -> tuple[np.ndarray]:
    """Its curves at 100 times, from one fit at its default penalty."""
    from pygam import LinearGAM, s

    terms = s(0) + s(0, by=1) + s(0, by=2) + s(0, by=3)
    model = LinearGAM(terms).fit(data[["t", "x1", "x2", "x3"]].to_numpy(), data["y"].to_numpy())
    t = np.linspace(data["t"].min(), data["t"].max(), 100)
    means = [model.predict(np.column_stack([t, np.tile(x, (100, 1))])) for x in np.eye(4)[:, 1:]]
    return (np.column_stack([means[0], *(mean - means[0] for mean in means[1:])]),)


FITS = {
    "tabmat": with_tabmat, "pyfixest": with_pyfixest, "statsmodels": with_statsmodels,
    "pygam": with_pygam,
}  # fmt: skip


def main(name: str, folder: Path, rounds: int) -> None:
    data, answers = pd.DataFrame(dict(np.load(folder / "data.npz"))), []

    def run(threads: int) -> None:
        with threadpool_limits(threads):
            answers[:] = FITS[name](data)

    FITS[name](data[:5000])  # imports, and compiles what it must
    peak = peak_bytes(partial(run, 2))
    seconds = min(best_times({str(n): partial(run, n) for n in (1, 2)}, rounds).values())
    np.savez(folder / "answer.npz", np.array([seconds, peak]), *answers)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
