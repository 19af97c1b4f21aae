"""Arithmetic on arrays: no I/O and no Flower."""
