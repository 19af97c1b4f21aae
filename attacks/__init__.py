"""What adversaries can rebuild from the ledgers."""
