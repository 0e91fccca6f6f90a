"""Finding cycles."""
