"""fpdb: find the stored item that a damaged copy came from."""
