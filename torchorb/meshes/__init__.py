"""Curves in time: the rational grid and elements, behind one protocol."""
