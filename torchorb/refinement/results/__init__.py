"""Verdicts, and the orbits that users get."""
