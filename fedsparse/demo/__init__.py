"""The demo and its bundled data."""
