"""What f is: ODEs, PDEs and the built-in equations."""
