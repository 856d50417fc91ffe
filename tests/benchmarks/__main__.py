"""Run the benchmarks: ``python tests/benchmarks [NAME ...]``, on an otherwise idle machine."""

import sys
import warnings

import races
from timing import header

import rds

RACES = {
    race.__name__: race for race in (races.ensemble, races.exponents, races.noise, races.threads)
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(RACES)
    if unknown := set(names) - set(RACES):
        sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from: {', '.join(RACES)}.")
    # The runs have no transient, on purpose.
    warnings.simplefilter("ignore", rds.AccuracyWarning)
    header("work", "system", "peer", "rds, ns", "peer, ns", "ratio", "target")
    with rds.use_threads(1):
        for name in names:
            RACES[name]()
