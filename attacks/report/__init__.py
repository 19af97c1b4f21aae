"""The audit as one page that a governance board can read."""
