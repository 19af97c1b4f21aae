"""Schemas for the job, every message and the result."""
