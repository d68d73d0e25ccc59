"""Compare vcfast with its peers, side by side: `python -m bench.compare`."""

import argparse
from functools import partial

import vcfast as vc
from bench import (
    cohort_peers,
    gee_peers,
    hardware,
    local_peers,
    many_outcomes,
    mixed_speed,
    packages,
    scaling,
    scan_speed,
    shapes,
    streaming,
)

COMPARISONS = {
    "baseline": cohort_peers.against_baseline,
    "packages": packages.compare,
    "shapes": shapes.compare,
    "scaling": scaling.compare,
    "hardware": hardware.compare,
    "small": hardware.small_work,
    "bam": partial(cohort_peers.against_bam, "gaussian"),
    "logistic": partial(cohort_peers.against_bam, "binomial"),
    "local": local_peers.compare,
    "gee": gee_peers.compare,
    "mixed": mixed_speed.compare,
    "many": many_outcomes.compare,
    "many-automatic": many_outcomes.automatic,
    "scan": scan_speed.compare,
    "scan-large": scan_speed.scaling,
    "parquet": streaming.from_parquet,
    "dask": streaming.moved_by_dask,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--install", action="store_true", help="install the Python peers first")
    options = parser.parse_args()
    if options.install:
        packages.install()
    vc.show_config()
    for name in options.only:
        COMPARISONS[name](options.subjects, options.rounds)


if __name__ == "__main__":
    main()
