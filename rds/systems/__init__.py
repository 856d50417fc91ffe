"""What users subclass, the schemes that turn it into a random map, and the compiled cocycle."""

# Each registers what it can do inside a kernel.
from rds.systems import lifts, observing, watching  # noqa: F401
