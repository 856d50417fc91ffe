"""Run the benchmarks: ``python tests/benchmarks [NAME ...]``, on an otherwise idle machine."""

import contextlib
import logging
import os
import sys
import warnings

import accuracy
import boundaries
import costs
import exits
import gaps
import grids
import large
import limits
import races
from timing import header

import rds

ON_ONE_CORE = (
    races.ensemble,
    races.float32,
    races.paths,
    races.unit,
    races.orbit,
    races.adaptive,
    races.exponents,
    races.noise,
    large.large,
    accuracy.chaos,
    accuracy.stiff,
)
RACES = {race.__name__: race for race in (*ON_ONE_CORE, races.threads, exits.exits)}
COSTS = {
    c.__name__: c
    for c in (
        limits.limits,
        costs.latency,
        costs.errors,
        accuracy.release,
        accuracy.paper,
        gaps.gaps,
        grids.grid,
        grids.grid_peers,
        costs.sweeps,
        costs.long_runs,
        costs.noises,
        boundaries.boundaries,
        exits.exit_memory,
        costs.distances,
        costs.growth,
        large.large_sizes,
    )
}


@contextlib.contextmanager
def one_core():
    """Hold the peers to one core too. Threads that start inside stay on it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    names = sys.argv[1:] or [*RACES, *COSTS]
    if unknown := set(names) - {*RACES, *COSTS}:
        sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from: {', '.join(RACES | COSTS)}.")
    # The runs have no transient, on purpose.
    warnings.simplefilter("ignore", rds.AccuracyWarning)
    # A peer's compiler sends all logs to the standard output, and Dask's would break the tables.
    logging.disable(logging.INFO)
    if set(names) & set(RACES):
        header("work", "system", "peer", "rds, ns", "peer, ns", "ratio", "target")
    for name, benchmark in (RACES | COSTS).items():
        if name in names:
            pinned = benchmark in ON_ONE_CORE and hasattr(os, "sched_setaffinity")
            with rds.use_threads(1), one_core() if pinned else contextlib.nullcontext():
                benchmark()
