"""Incompressible velocity fields in a channel."""
