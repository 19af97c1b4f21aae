"""A site: its ClientApp and the gate that all it sends must pass."""
