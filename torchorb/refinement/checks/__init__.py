"""What a candidate must pass to be called an orbit."""
