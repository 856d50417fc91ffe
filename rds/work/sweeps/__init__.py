"""One analysis over a grid of parameters: on any executor, and resumable."""
