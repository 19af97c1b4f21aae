"""Identities, secure sums, noise and ledgers."""
