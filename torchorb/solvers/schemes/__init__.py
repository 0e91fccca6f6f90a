"""The cost on each kind of mesh, with its normal equations and their preconditioners."""
