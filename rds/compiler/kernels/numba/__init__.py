"""The numba back end: a step as fused loops over whole arrays, between linear operators.

Every array of a step has shape (entries, lanes), with a state in each lane, and is contiguous. So
one flat loop serves one state of 10⁵ coordinates as well as 64 states of four.

`plan` orders the work and places the arrays, and `writer` spells that as functions on the `packs`
of numbers. `routines` has the hand-written functions: the operators, and the loop over time.
`machine_code` compiles both kinds. A `workspace` holds the arrays and binds each operator to them,
and `iterated` is the kernel.
"""
