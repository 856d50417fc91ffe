"""Checks of whether a result can be trusted, each with its thresholds and their reasons."""
