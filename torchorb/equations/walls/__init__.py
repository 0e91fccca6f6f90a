"""Partial differential equations between walls."""
