"""A system's own scales of time, from a small cloud of pilot paths."""
