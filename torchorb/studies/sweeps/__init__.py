"""Members that differ only in their parameters, and so can take guesses from each other."""
