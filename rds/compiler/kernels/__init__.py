"""From the graph of a step to code that runs it: a subpackage for each back end, and the cache.

`backend` is all that the engine knows of a back end.
"""
