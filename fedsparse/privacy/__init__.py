"""Identities, secure sums and noise."""
