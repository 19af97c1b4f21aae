"""Searching a table by the signs of differences within sites, which needs no mean or scale."""
