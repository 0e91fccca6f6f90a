"""The ways to deform curves. Each advances a batch by one check interval."""
