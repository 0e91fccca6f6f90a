"""Searches for the ends themselves: equilibria, waves and cycles."""
