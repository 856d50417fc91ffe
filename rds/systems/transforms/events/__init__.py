"""Events: how a model declares them, and what they do to a step."""
