"""First curves, each a path in time that is not yet tied to a mesh."""
