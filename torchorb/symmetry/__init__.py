"""Symmetry operations, and the finite groups that they generate."""
