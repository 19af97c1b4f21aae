"""What happens to a table before the solving, one step a module. `steps.py` has their order."""
