"""The steps around any algorithm, and the files that a run leaves."""
