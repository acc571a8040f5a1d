"""From files, folders and lists to items and queries. `interface.py` has the public calls."""

STAMP = ("size", "mtime_ns")
"""The metadata by which a file is known to be unchanged."""
