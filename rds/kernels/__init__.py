"""The compiler: trace NumPy-style code once, differentiate it, and run it across vector lanes.

The stages, in order: `tracing` calls user code on the stand-ins of `graph` and `arrays`;
`calculus` differentiates the graph; `program` flattens it; `emitter` writes it as LLVM vector
code inside the loops of `elementwise` and `iterated`; `native` compiles and caches that.
"""
