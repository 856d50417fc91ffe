"""Time rivals fairly, check that they agree, and print rows of a Markdown table."""

import time

import numpy as np

ROUNDS = 7


def race(contestants, rounds=ROUNDS):
    """Return each one's best seconds and its result.

    A first call, untimed, compiles. Then they take turns, so that a busy spell on the machine
    falls on all alike.
    """
    results = {name: run() for name, run in contestants.items()}
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(rounds):
        for name, run in contestants.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best, results


def same_values(space, ours, theirs):
    """Stop unless two runs on the same increments ended in the same states.

    Rounding grows without bound on the rare orbits that pass a saddle, so those get more room.
    """
    gaps = space.distance(ours, theirs)
    if not (np.quantile(gaps, 0.99) < 1e-9 and gaps.max() < 1e-5):
        raise SystemExit(f"The peer computed something else: states differ by {gaps.max():.3g}.")


def same_law(ours, theirs):
    """Stop unless two sets of independent samples have the same means, to 4.5 standard errors."""
    error = np.sqrt(sum(np.var(each, axis=0, ddof=1) / len(each) for each in (ours, theirs)))
    score = np.max(np.abs(np.mean(ours, axis=0) - np.mean(theirs, axis=0)) / error)
    if not score < 4.5:
        raise SystemExit(f"The peer computed something else: means differ by {score:.1f} errors.")


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figure(value):
    return f"{float(f'{value:.3g}'):,g}"


def compare(work, system, peer, ours, theirs, target=None):
    """Print nanoseconds for each side and their ratio."""
    ratio = theirs / ours
    goal = "" if target is None else f"{target:g} ×" + ("" if ratio >= target else " **missed**")
    row(work, system, peer, figure(ours), figure(theirs), f"{figure(ratio)} ×", goal)
