"""Starting a private run from a public table on the same columns. No guarantee rests on it."""
