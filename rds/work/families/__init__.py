"""Families: one model with many values of its parameters, which share the lanes of a kernel."""
