"""Transforms of a step: walls, events, the watch for conditions, and the counts of analyses."""
