"""The table that the stored R values belong to. It uses no random generator, whose stream a new
NumPy may change, but the fractional parts of multiples of irrational numbers."""

import sys

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri


def reference_table():
    visits = 3 + np.arange(300) % 6
    ids = np.repeat(np.arange(300), visits)

    def uniform(prime, index):
        return (index + 1) ** 2 * np.sqrt(prime) % 1

    rows = np.arange(len(ids))
    t, x1 = uniform(2, rows), (uniform(3, ids) < 0.5) * 1.0
    x2, x3 = ndtri(uniform(5, rows)), ndtri(uniform(7, ids))
    errors = 0.7 * ndtri(uniform(11, ids)) + ndtri(uniform(13, rows))
    y = np.exp(t) + x1 * np.cos(7 * t) + x2 * np.sin(5 * t) + 0.5 * x3 + errors
    table = pd.DataFrame({"id": ids, "t": t, "x1": x1, "x2": x2, "x3": x3, "y": y})

    # Other outcomes, at numbered visits of which some are missed.
    table["visit"] = (rows - np.repeat(np.cumsum(visits) - visits, visits) + ids) % 8
    shared = ndtr(0.6 * ndtri(uniform(11, ids)) + 0.8 * ndtri(uniform(17, rows)))
    mean = 0.4 * np.cos(table["visit"] / 2) + 0.3 * x2 + 0.3 * x3
    table["trials"], table["exposure"] = 1 + rows % 5, 0.3 * np.sin(rows)
    table["binary"] = (shared > expit(-mean)) * 1
    table["successes"] = stats.binom.ppf(shared, table["trials"], expit(mean))
    table["count"] = stats.poisson.ppf(shared, np.exp(1 + mean + table["exposure"]))
    rates = np.exp(1 + mean + np.sin(4 * t) + table["exposure"])
    table["overdispersed"] = stats.nbinom.ppf(shared, 1.5, 1.5 / (1.5 + rates))
    table["positive"] = stats.gamma.ppf(shared, 6) / 6 / (2 + mean)
    return table


if __name__ == "__main__":
    reference_table().to_csv(sys.stdout, index=False)
