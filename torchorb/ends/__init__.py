"""What orbits connect: the protocol, equilibria, and the routes between two ends."""
