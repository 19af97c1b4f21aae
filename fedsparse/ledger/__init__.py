"""Ledgers: writing, reading, verifying and listing."""
