"""How the first and last state of a curve enter its least-squares problem."""
