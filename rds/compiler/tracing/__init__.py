"""From a Python method to a graph of operations, and the derivative of that graph.

`operations` is the table of all that a graph can compute. `graph` builds nodes from it, `arrays`
gives NumPy's functions their meaning on nodes, with their `dtypes`, and `calculus`
differentiates them. `tracer` and `methods` call a model on nodes in place of numbers. `memory`
refuses a model that keeps state, and `comparison` a misread one.
"""

from rds.compiler.tracing.arrays import apply_function, apply_ufunc
from rds.compiler.tracing.dtypes import as_pythons
from rds.compiler.tracing.graph import Expr

# Arrays are made of nodes, and NumPy's functions of a node may return arrays. The two meet here,
# so that `graph` needs to know nothing of `arrays`.
Expr.handle_numpy_with(apply_ufunc, apply_function, as_pythons)
