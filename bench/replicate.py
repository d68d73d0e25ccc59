"""Rerun the source papers' simulations and CD4 analyses: `python -m bench.replicate`.

Each cell is printed / obtained, with our Monte Carlo error.
"""

import argparse
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.papers import chen_2017, gu_2014, huang_2004, huang_2007
from bench.papers.report import Runner

PAPERS = {"2004": huang_2004, "2007": huang_2007, "2014": gu_2014, "2017": chen_2017}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--papers", nargs="+", choices=PAPERS, default=list(PAPERS))
    parser.add_argument("--share", type=float, default=1, help="of the papers' replications")
    parser.add_argument("--figures", type=Path, default=Path("build/replication"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.jobs) as pool:
        runner = Runner(pool, options.share, options.figures)
        for name in options.papers:
            start = time.perf_counter()
            PAPERS[name].simulation(runner)
            PAPERS[name].cd4_analysis(runner)
            print(f"\n{name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
