"""A working correlation stays within subjects, and its lags in real time."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy.linalg import block_diag

import vcfast as vc
from tests.designs.test_cycles import HOURS, periodic_basis
from tests.helpers import assert_close, fit
from vcfast._estimators.spline import sums

KNOTS = [6, 12, 18]


@pytest.fixture
def days(data):
    return data.assign(t=(72 * data["t"]).round(4), site=data["id"] % 12).sample(
        frac=1, random_state=0
    )


@pytest.mark.parametrize(
    ("correlation", "between"),
    [
        (vc.AR1(0.9), lambda lags: 0.9**lags),
        (vc.Exchangeable(0.4), lambda lags: 0.4 + 0.6 * (lags == 0)),
    ],
)
def test_cyclic_clusters_match_generalised_least_squares(days, correlation, between):
    options = {"correlation": correlation, "period": 24, "cluster": "site"}
    result = fit(days, vc.RegressionSpline(KNOTS), "y ~ 1", **options)
    rows = days.sort_values("id")
    blocks = [
        between(np.abs(np.subtract.outer(*[t.to_numpy()] * 2))) for _, t in rows.groupby("id")["t"]
    ]
    x, y, weights = (
        periodic_basis(KNOTS, 3, rows["t"]),
        rows["y"].to_numpy(),
        np.linalg.inv(block_diag(*blocks)),
    )

    def curve(kept):
        weighted = x[kept].T @ weights[np.ix_(kept, kept)]
        return periodic_basis(KNOTS, 3, HOURS) @ np.linalg.solve(
            weighted @ x[kept], weighted @ y[kept]
        )

    whole = curve(np.ones(len(y), bool))
    changes = [curve(rows["site"].to_numpy() != site) - whole for site in range(12)]
    assert_close(result.coef(HOURS)["Intercept"], whole, 1e-7)
    assert_close(result.se(HOURS)["Intercept"], np.linalg.norm(changes, axis=0), 1e-7)


@pytest.mark.parametrize(
    "structure", ["exchangeable", "ar1", "serial", "surface", "mixed", "unstructured"]
)
def test_clusters_change_the_standard_errors_but_not_the_fit(days, structure):
    if structure == "unstructured":
        days = days.assign(t=days["t"] // 9 * 9).drop_duplicates(["id", "t"])
    options = {"formula": "y ~ x2", "correlation": structure, "period": 24}
    plain = fit(days, vc.RegressionSpline(2), **options)
    clustered = fit(days, vc.RegressionSpline(2), **options, cluster="site")
    # A mixed model is fitted by REML without clusters, and by maximum likelihood with them.
    assert_close(clustered.coef(HOURS), plain.coef(HOURS), 0.02 if structure == "mixed" else 1e-6)
    options["correlation"] = plain.correlation
    singles = fit(
        dd.from_pandas(days.assign(own=-days["id"]), 2), plain.method, **options, cluster="own"
    )
    assert_close(singles.se(HOURS), plain.se(HOURS), 1e-6)
    assert not np.allclose(clustered.se(HOURS), plain.se(HOURS), 0.02)


@pytest.mark.parametrize("options", [{"cluster": "site"}, {"period": 24}])
def test_chosen_smoothing_can_be_given_back_and_subjects_forecast(days, options, monkeypatch):
    monkeypatch.setattr(sums, "LEAST_SHARED_ROWS", 0)
    for structure in ("ar1", "mixed"):
        chosen = fit(days, None, "y ~ x2", correlation=structure, **options)
        again = fit(days, chosen.method, "y ~ x2", correlation=chosen.correlation, **options)
        assert_close(again.coef(HOURS), chosen.coef(HOURS), 1e-4)
    limits = chosen.forecast(days)
    assert days["y"].between(limits["lower"], limits["upper"]).mean() > 0.93
    assert (days["y"] - limits["estimate"]).std() < 0.9 * chosen.residuals.std()
