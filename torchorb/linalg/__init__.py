"""Batched linear solvers, and eigenvalues of large operators."""
