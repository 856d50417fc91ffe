"""Schemes: the rules that turn an SDE into a random map."""
