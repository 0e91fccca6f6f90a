"""Fields between walls, in one or two dimensions."""
