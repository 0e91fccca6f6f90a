"""What users ask for: connect, search, continuation, verify and the paper."""
