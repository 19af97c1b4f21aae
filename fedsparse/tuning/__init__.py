"""`fedsparse tune`: how far a run's lists can be trusted, from what the server holds already."""
