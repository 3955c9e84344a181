"""Synthetic tasks with known truth, and attacks on them."""
