"""Choosing the number of kinds, and the shape of their spread."""
