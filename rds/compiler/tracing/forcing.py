"""How fast a periodic forcing changes, which a step must follow if it is not to miss it."""

from collections.abc import Sequence

import numpy as np

from rds._support.checks import Array
from rds.compiler.tracing import graph
from rds.compiler.tracing.calculus import differentiate
from rds.compiler.tracing.graph import Expr

#: Pulses are looked for at so many times in the longest period.
_LOOKS = 2**16


def forcing_rate(outputs: Sequence[Expr], t: Expr, *others: Expr) -> float:
    """Return the highest angular frequency in `t` of what depends on it and the `others` alone.

    A pulse that lasts for a time w counts as the frequency 2/w.
    """
    of_time, phases, signals = {t, *others}, [], set(outputs)
    for node in graph.walk(outputs):
        if node.known or not node.args or not all(a in of_time or a.known for a in node.args):
            signals.update(node.args)
            continue
        of_time.add(node)
        if node.op in ("sin", "cos", "tan"):
            phases.append(node.args[0])
        elif node.op in ("remainder", "fmod"):
            phases.append(2 * np.pi * node.args[0] / node.args[1])
    at_zero = dict.fromkeys([t, *others], 0.0)
    found = graph.evaluate(differentiate(phases, {t: 1.0}), at_zero)
    rates = np.abs(np.concatenate([[0.0], *map(np.ravel, found)]))
    if not len(rates := rates[np.isfinite(rates) & (rates > 0)]):
        return 0.0
    single = [each for each in signals & of_time if all(n.length == 1 for n in graph.walk([each]))]
    spacing = 2 * np.pi / rates.min() / _LOOKS
    # The offset keeps the looks off the edges of the pulses.
    values = graph.evaluate(single, at_zero | {t: spacing * (np.arange(_LOOKS) + np.euler_gamma)})
    return float(max(rates.max(), 2 / (spacing * _shortest_pulse(values))))


def _shortest_pulse(signals: Sequence[Array | float]) -> float:
    """Return the looks that it lasts: in one of the `signals`, or between the switches of any."""
    lengths, switches = [float(_LOOKS)], [np.zeros(0, dtype=np.intp)]
    for signal in signals:
        values = np.asarray(signal, dtype=float).ravel()
        if not (np.isfinite(values).all() and (changes := np.abs(np.diff(values))).any()):
            continue
        lengths.append(2 * np.abs(values - np.median(values)).sum() / changes.sum())
        if np.isin(values, [0, 1]).all():
            switches.append(np.flatnonzero(changes))
    return float(min([*lengths, *np.diff(np.unique(np.concatenate(switches)))]))
