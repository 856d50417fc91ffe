"""Describe code and values, so that stored work can tell when they have changed."""
