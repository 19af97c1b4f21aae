"""The coordinator: its ServerApp, round loop and result."""
