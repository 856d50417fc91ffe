"""Means and densities over paths and over time."""
