"""Time against rows, as a table and as the plot in the manual."""

from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import vcfast as vc
from bench.cohort_peers import baseline_on
from bench.measure import best_times
from bench.workloads import DEFAULT, EXACT, LOCAL, SANDWICH, THREADS, WORKLOADS

PLOT = Path(__file__).parents[1] / "docs" / "figures" / "scaling.png"


def compare(subjects: int, rounds: int) -> None:
    seconds = {}
    for count in (subjects // 1000, subjects // 100, subjects // 10, subjects, 10 * subjects):
        data = vc.datasets.cohort(max(count, 30)).data
        calls = {name: partial(WORKLOADS[name], data) for name in (LOCAL, DEFAULT, EXACT, SANDWICH)}
        calls["baseline"] = partial(baseline_on, THREADS, data)
        seconds[len(data)] = best_times(calls, rounds if count <= subjects else (rounds + 1) // 2)
    table = pd.DataFrame(seconds)
    print(f"\nMilliseconds by rows\n{(1000 * table).round(1)}")

    figure = Figure((6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="rows", ylabel="seconds")
    for name, row in table.iterrows():
        axes.plot(row, "k--" if name == "baseline" else "o-", label=name, markersize=3)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PLOT, dpi=110)
