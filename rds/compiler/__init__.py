"""From a Python method to machine code: `tracing` makes a graph of it, and `kernels` the code."""
