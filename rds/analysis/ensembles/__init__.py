"""The law of an observable over time, from many paths that pass through in blocks."""
