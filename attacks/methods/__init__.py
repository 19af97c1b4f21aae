"""The attacks, one to a file. Each gets a view and nothing else."""
