"""What a witness must reach, and what is asked of free parameters. `FLOOR` is that of any solve."""

TRANSVERSAL_FLOOR = 1e-4
"""Of the tolerance. Enough for a large state whose manifolds have the dimensions to meet."""
FINEST = 1e-14
"""The least error to ask of a grid, a little above rounding."""
PARAMETER_DIGITS = 1e-3
"""Solved parameters are wanted to this share of the tolerance, if one more grid gives that."""
