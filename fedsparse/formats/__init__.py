"""From a file's bytes to its cells, one format a module."""
