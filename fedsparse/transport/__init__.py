"""Flower grids and the links beneath them."""
