"""Measurements on curves, which take no decisions."""
