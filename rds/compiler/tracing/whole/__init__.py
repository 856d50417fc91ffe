"""Trace arrays as arrays, so that a graph is as short for 10⁵ coordinates as for ten.

Such a graph has two kinds of node: the operations of the table, applied entry by entry, and the
linear `operators`. `dense` and `sparse` have the stand-ins that a model computes with. `functions`
gives NumPy's functions their meaning on those, with `reductions` and `fourier`. `tracer` calls a
model, and `unroll` turns the graph into one of single numbers.

The model's parameters keep their values while it is traced. Every number that meets a stand-in is
passed at run time, so other values give the same code.
"""

from rds.compiler.tracing.whole.functions import apply_function, apply_ufunc
from rds.compiler.tracing.whole.stand_in import StandIn

StandIn.handle_numpy_with(apply_ufunc, apply_function)
