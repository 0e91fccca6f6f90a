"""The Navier-Stokes equations in a channel."""
