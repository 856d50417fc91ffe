"""The definitions: noise and its shift, cocycles, conjugacies, attractors, spaces and sets."""
