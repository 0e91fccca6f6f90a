"""The least-squares problem on one mesh, and the methods that minimise it."""
