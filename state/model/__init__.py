"""The model: its kinds, and the densities that define it."""
