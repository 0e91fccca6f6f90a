"""Following an orbit in a parameter, and what happens to it on the way."""
