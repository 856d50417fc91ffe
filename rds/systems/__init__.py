"""What users subclass, the schemes that turn it into a random map, and transforms of that."""
