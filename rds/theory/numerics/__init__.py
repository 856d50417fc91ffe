"""What the default methods of a noise and of a run compute with."""
