"""Joins a run, or the rehearsal of a study, to the attacks."""
