"""What the default methods of a cocycle make of its runs."""
