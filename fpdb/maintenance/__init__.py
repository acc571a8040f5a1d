"""`operations.py` has the public calls, and the other files the work behind `info`, `merge` and exports."""
