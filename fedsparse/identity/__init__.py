"""Keys, certificates, and the members of a run."""
