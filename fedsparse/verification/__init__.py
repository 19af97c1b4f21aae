"""What `ledger verify` checks. `verify.py` lists the steps."""
