"""Partial differential equations on periodic domains."""
