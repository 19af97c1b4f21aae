"""The protected algorithms without a server. The first peer leads, and the others relay."""
