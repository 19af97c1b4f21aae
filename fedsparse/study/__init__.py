"""A study: one signed file that fixes a job and its parties, and its review at a site."""
