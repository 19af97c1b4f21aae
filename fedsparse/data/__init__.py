"""Reading users' tables and standardising them."""
