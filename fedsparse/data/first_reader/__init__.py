"""The reader of release 0.1, kept only to resume the runs that it began. Never improve it.

Those runs hold a digest of the table as this code read it, and no copy. Its result is used only if
it matches that digest, and its errors are never shown. New runs use `fedsparse.data`.
"""
