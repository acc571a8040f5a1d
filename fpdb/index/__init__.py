"""Key schemes: how fingerprints become keys, and queries become probes."""
