"""The library's own kinds of cocycle, which are defined by their runs and not by `evolve`."""
