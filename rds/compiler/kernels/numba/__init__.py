"""The numba back end: a step as fused loops over whole arrays, between linear operators.

Every array of a step has shape (entries, lanes), with a state in each lane, and is contiguous. So
one flat loop serves one state of 10⁵ coordinates as well as 64 states of four.

`plan` orders the work and places the arrays. `machine_code` spells that as functions on the `packs`
of numbers. It compiles those and the hand-written `routines`: the operators, and the loop over
time. `iterated` is the kernel, which holds the arrays and binds each operator to them.
"""
