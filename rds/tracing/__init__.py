"""From a Python method to a graph of operations, and the derivative of that graph."""
