"""Adding the sites' numbers so that only the total can be read."""
