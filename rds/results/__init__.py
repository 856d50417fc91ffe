"""Small immutable results that carry their errors and say what made them."""
