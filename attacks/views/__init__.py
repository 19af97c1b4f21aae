"""What each adversary holds."""
