"""The parts of a time average's error beyond sampling, and the signs that none can be given."""
