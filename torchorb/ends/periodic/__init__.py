"""The periodic boundary-value problem, and correcting cycles on their present grids."""
