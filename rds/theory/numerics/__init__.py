"""What noises, runs and distances compute with."""
