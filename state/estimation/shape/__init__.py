"""Families, curves and crossed effects, fitted around the linear kinds."""
