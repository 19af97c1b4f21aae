"""A site's numbers in memory: dense, sparse or packed. NaN marks a gap in all of them."""
