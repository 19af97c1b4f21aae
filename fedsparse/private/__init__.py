"""Differential privacy: clipping, the schedule, noise, estimation and the account."""
