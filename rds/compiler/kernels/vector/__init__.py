"""The back end for small models: LLVM code on explicit vectors, with one point in each lane."""
