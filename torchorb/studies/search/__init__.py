"""The search for a network of connections: plan, screen on a coarse grid, refine the best."""
